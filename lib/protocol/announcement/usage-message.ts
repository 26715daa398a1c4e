import { MbmsError } from "../errors.js";
import { formatSdp, parseSdp } from "../sdp/description.js";
import { SERVICE_KINDS, type ServiceKind } from "../service-kind.js";
import { type BodyPart, bodyParts, formatMultipart } from "../sip/body.js";
import type { Header } from "../sip/headers.js";
import type { Entity, SipRequest } from "../sip/message.js";
import { standaloneRequest } from "../sip/request.js";
import { canonicalUri, wireUri } from "../sip/uri.js";
import { element, formatXml, type XmlNode } from "../xml/format.js";
import { childNamed, childrenNamed, parseXml, type XmlElement } from "../xml/parse.js";
import {
  type AnnouncedBearer,
  type Announcement,
  announcementElement,
  type CancelledBearer,
  readAnnouncement,
} from "./announcement.js";
import { buildBearerSdp, type MediaOffer } from "./bearer-sdp.js";
import { mediaLines } from "./media-lines.js";
import { serviceNames } from "./names.js";
import { type Report, readReport, reportElements } from "./report.js";

/** A MuSiK download (TS 24.281 §16.3.2.5, TS 24.379 §14.2.2.5). */
export interface KeyDownload {
  readonly kind: "keyDownload";
  /** An explicit key is for `groups`. A default key is for all others, and `groups` lose their explicit one. */
  readonly scope: "default" | "explicit";
  readonly groups: readonly string[];
  /** The MIKEY-SAKKE I_MESSAGE. */
  readonly keyMessage: Buffer;
}

/** A MESSAGE with an MBMS usage-info body. */
export interface UsageMessage {
  readonly service: ServiceKind;
  /** The MCVideo or MCPTT ID in the info body, in canonical spelling. */
  readonly user: string | undefined;
  readonly content: Announcement | KeyDownload | Report;
}

/** Who writes to whom. */
export interface Envelope {
  readonly service: ServiceKind;
  /** The sender's public identity, which is also asserted. */
  readonly from: string;
  readonly to: string;
  /** The handset user's MCVideo or MCPTT ID. */
  readonly user: string;
}

const SDP_TYPE = "application/sdp";
const MIKEY_TYPE = "application/mikey";

/** Announces at most one bearer with a general purpose subchannel, and any number for media alone. */
export function announcementRequest(
  envelope: Envelope,
  bearers: readonly AnnouncedBearer[],
  offer: MediaOffer,
): SipRequest {
  const [subchannel, ...others] = bearers.flatMap((bearer) => bearer.generalPurpose ?? []);
  if (!subchannel || others.length > 0) {
    throw new MbmsError(
      "ANNOUNCEMENT_INVALID",
      "an announcement needs exactly one general purpose subchannel",
    );
  }
  const sdp: Entity = {
    headers: [
      ["Content-Type", SDP_TYPE],
      ["Content-Disposition", "render"],
    ],
    body: Buffer.from(formatSdp(buildBearerSdp(envelope.service, subchannel, offer))),
  };
  const line = mediaLines(envelope.service, { fec: offer.fec !== undefined }).generalPurpose;
  const elements = bearers.map((bearer) => announcementElement(bearer, line));
  return usageRequest(envelope, [sdp, usagePart(envelope.service, elements)]);
}

export function cancellationRequest(envelope: Envelope, bearers: readonly CancelledBearer[]): SipRequest {
  const elements = bearers.map(({ tmgi, qci }) => announcementElement({ tmgi, qci }, 0));
  return usageRequest(envelope, [usagePart(envelope.service, elements)]);
}

export function keyDownloadRequest(envelope: Envelope, download: Omit<KeyDownload, "kind">): SipRequest {
  const groups = download.groups.map((group) => element("group", group));
  const extension = element("anyExt", [element(`mbms-${download.scope}MuSiK-download`, groups)]);
  return usageRequest(envelope, [
    usagePart(envelope.service, [], extension),
    part(MIKEY_TYPE, download.keyMessage),
  ]);
}

/** A report as the SIP core delivers it, with identity and service asserted. */
export function reportRequest(envelope: Envelope, report: Omit<Report, "kind">): SipRequest {
  return usageRequest(envelope, [usagePart(envelope.service, reportElements(report))]);
}

/** Reads the bodies of a MESSAGE, at either end. Throws BODY_UNSUPPORTED if none is a usage-info body. */
export function parseUsageMessage(message: Entity): UsageMessage {
  const parts = bodyParts(message);
  const find = (type: string): BodyPart | undefined => parts.find((candidate) => candidate.type === type);
  for (const service of SERVICE_KINDS) {
    const names = serviceNames(service);
    const usage = find(names.usageType);
    if (!usage) continue;
    const root = parseXmlPart(usage, names.usageRoot);
    const info = find(names.infoType);
    const user = info && readUser(service, parseXmlPart(info, `${service}info`));
    if (childNamed(root, "announcement")) {
      const sdp = find(SDP_TYPE);
      return { service, user, content: readAnnouncement(root, sdp && parseSdp(sdp.body.toString())) };
    }
    return { service, user, content: readKeyDownload(root, find(MIKEY_TYPE)) ?? readReport(root) };
  }
  throw new MbmsError("BODY_UNSUPPORTED", "the message has no MBMS usage-info body");
}

export function parseXmlPart({ body, parameters }: BodyPart, rootName: string): XmlElement {
  const root = parseXml(body, parameters.get("charset"));
  if (root.name === rootName) return root;
  throw new MbmsError("XML_INVALID", `the root element is ${root.name.slice(0, 40)}, not ${rootName}`);
}

function usageRequest({ service, from, to, user }: Envelope, parts: readonly Entity[]): SipRequest {
  const names = serviceNames(service);
  const requestUri = element(`${service}-request-uri`, [element(`${service}URI`, user)], { type: "Normal" });
  const info = element(`${service}info`, [element(`${service}-Params`, [requestUri])], {
    xmlns: names.infoNamespace,
  });
  const content = formatMultipart([...parts, part(names.infoType, formatXml(info))]);
  const headers: Header[] = [
    ["Accept-Contact", `*;+g.3gpp.icsi-ref="${encodeURIComponent(names.icsi)}";require;explicit`],
    ["P-Asserted-Service", names.icsi],
    ["P-Asserted-Identity", `<${wireUri(from)}>`],
    ...content.headers,
  ];
  return standaloneRequest("MESSAGE", from, to, { headers, body: content.body });
}

function usagePart(service: ServiceKind, elements: readonly XmlNode[], extension?: XmlNode): Entity {
  const { usageType, usageRoot, usageNamespace } = serviceNames(service);
  const root = element(usageRoot, [...elements, element("version", "1"), extension], {
    xmlns: usageNamespace,
  });
  return part(usageType, formatXml(root));
}

function part(type: string, body: Buffer): Entity {
  return { headers: [["Content-Type", type]], body };
}

/** An encrypted ID has no URI child, and counts as none. */
function readUser(service: ServiceKind, info: XmlElement): string | undefined {
  const holder = childNamed(childNamed(info, `${service}-Params`), `${service}-request-uri`);
  const uri = (childNamed(holder, `${service}URI`) ?? holder)?.text;
  return uri ? canonicalUri(uri) : undefined;
}

function readKeyDownload(root: XmlElement, mikey: BodyPart | undefined): KeyDownload | undefined {
  for (const scope of ["explicit", "default"] as const) {
    const download = childNamed(childNamed(root, "anyExt"), `mbms-${scope}MuSiK-download`);
    if (!download) continue;
    if (!mikey) throw new MbmsError("KEY_DOWNLOAD_INVALID", `a MuSiK download has no ${MIKEY_TYPE} body`);
    const groups = childrenNamed(download, "group").map(({ text }) => canonicalUri(text));
    return { kind: "keyDownload", scope, groups, keyMessage: mikey.body };
  }
  return undefined;
}
