import { MbmsError } from "../errors.js";
import type { MediaDescription, SessionDescription } from "../sdp/description.js";
import { formatTmgi, parseTmgi, type Tmgi } from "../tmgi.js";
import { element, optionalElement, type XmlNode } from "../xml/format.js";
import { childNamed, childrenNamed, parseXmlBoolean, type XmlElement } from "../xml/parse.js";
import {
  type FecDeclaration,
  type GeneralPurpose,
  readFecDeclaration,
  readGeneralPurpose,
} from "./bearer-sdp.js";

export interface CancelledBearer {
  readonly tmgi: Tmgi;
  readonly qci?: number | undefined;
}

export interface AnnouncedBearer extends CancelledBearer {
  /** An EARFCN. */
  readonly frequency?: number | undefined;
  readonly serviceAreas: readonly number[];
  readonly reportSuspension: boolean;
  /** Absent for a bearer that carries media alone. */
  readonly generalPurpose?: GeneralPurpose | undefined;
}

/** A bearer announcement (TS 24.281 §16.3.2, TS 24.379 §14.2.2). Bearers that it leaves out stay as they were. */
export interface Announcement {
  readonly kind: "announcement";
  readonly bearers: readonly AnnouncedBearer[];
  readonly cancelled: readonly CancelledBearer[];
  readonly fec?: FecDeclaration | undefined;
  /** Every `m=` line. A Map's line number n is `media[n - 1]`. */
  readonly media: readonly MediaDescription[];
}

/** An `announcement` element. One without service areas cancels its bearer. */
export function announcementElement(
  bearer: AnnouncedBearer | CancelledBearer,
  generalPurposeLine: number,
): XmlNode {
  const identity = [tmgiElement("TMGI", bearer.tmgi), optionalElement("QCI", bearer.qci)];
  if (!("serviceAreas" in bearer)) return element("announcement", identity);
  const areas = bearer.serviceAreas.map((area) =>
    element("mbms-service-area-id", area.toString(16).toUpperCase().padStart(4, "0")),
  );
  return element("announcement", [
    ...identity,
    optionalElement("frequency", bearer.frequency),
    element("mbms-service-areas", areas),
    optionalElement("GPMS", bearer.generalPurpose && generalPurposeLine),
    optionalElement("report-suspension", bearer.reportSuspension),
  ]);
}

export function tmgiElement(name: string, tmgi: Tmgi): XmlNode {
  return element(name, formatTmgi(tmgi).toUpperCase());
}

/** One step of the procedures spells it TGMI, and so do stacks that follow it. */
export function readTmgis(parent: XmlElement, prefix = ""): Tmgi[] {
  return ["TMGI", "TGMI"]
    .flatMap((name) => childrenNamed(parent, prefix + name))
    .map(({ text }) => parseTmgi(text));
}

export function readAnnouncement(root: XmlElement, sdp: SessionDescription | undefined): Announcement {
  const bearers: AnnouncedBearer[] = [];
  const cancelled: CancelledBearer[] = [];
  for (const item of childrenNamed(root, "announcement")) {
    const [tmgi] = readTmgis(item);
    if (!tmgi) throw new MbmsError("ANNOUNCEMENT_INVALID", "an announcement has no TMGI");
    const qci = readNumber(item, "QCI");
    const areas = childNamed(item, "mbms-service-areas");
    if (!areas) {
      cancelled.push({ tmgi, qci });
      continue;
    }
    // Release 13 stacks put GPMS under the root.
    const line = readNumber(item, "GPMS") ?? readNumber(root, "GPMS");
    bearers.push({
      tmgi,
      qci,
      frequency: readNumber(item, "frequency"),
      serviceAreas: readServiceAreas(areas),
      reportSuspension: parseXmlBoolean(
        childNamed(item, "report-suspension")?.text ?? "true",
        "report-suspension",
      ),
      generalPurpose: line === undefined ? undefined : readGeneralPurpose(sdp, line),
    });
  }
  return {
    kind: "announcement",
    bearers,
    cancelled,
    fec: sdp && readFecDeclaration(sdp),
    media: sdp?.media ?? [],
  };
}

function readServiceAreas(areas: XmlElement): number[] {
  const listed = childrenNamed(areas, "mbms-service-area-id").map(({ text }) => text);
  // The Release 13 form is one hex string: a count, then the codes.
  const codes = listed.length > 0 ? listed : (areas.text.slice(2).match(/.{1,4}/gs) ?? []);
  return codes.map((code) => {
    if (/^[\da-f]{1,4}$/i.test(code)) return Number.parseInt(code, 16);
    throw new MbmsError(
      "ANNOUNCEMENT_INVALID",
      `service area ${JSON.stringify(code.slice(0, 20))} is not 4 hex digits`,
    );
  });
}

function readNumber(parent: XmlElement, name: string): number | undefined {
  const text = childNamed(parent, name)?.text;
  if (text === undefined) return undefined;
  if (/^\+?\d{1,15}$/.test(text)) return Number(text);
  throw new MbmsError("ANNOUNCEMENT_INVALID", `${name} ${JSON.stringify(text.slice(0, 20))} is not a number`);
}
