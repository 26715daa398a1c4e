import { createHash } from "node:crypto";
import { MbmsError } from "../errors.js";
import { SERVICE_KINDS, type ServiceKind } from "../service-kind.js";
import { bodyParts } from "../sip/body.js";
import type { Entity } from "../sip/message.js";
import { canonicalUri } from "../sip/uri.js";
import { element, formatXml } from "../xml/format.js";
import { parseXmlBoolean, type XmlElement } from "../xml/parse.js";
import { serviceNames } from "./names.js";
import { parseXmlPart } from "./usage-message.js";

/** What Group Dynamic Data Notify can say of a group (TS 24.581 §9.4.4). URIs are canonical once parsed. */
export interface GroupData {
  readonly group: string;
  /** Absent in the normal state. */
  readonly status?: "emergency" | "in-peril" | undefined;
  readonly statusChangedBy?: string | undefined;
  readonly callOngoing?: boolean | undefined;
  readonly broadcastAlias?: string | undefined;
  readonly regroupAlias?: string | undefined;
}

export interface GroupDocument {
  readonly data: GroupData;
  /** A digest of all else that it says, such as affiliations: a change in it needs unicast. */
  readonly remainder: string;
}

export const PIDF_TYPE = "application/pidf+xml";
const PIDF_NAMESPACE = "urn:ietf:params:xml:ns:pidf";
const EXTENSION_NAMESPACES = [
  "",
  PIDF_NAMESPACE,
  ...SERVICE_KINDS.map((kind) => serviceNames(kind).presenceNamespace),
];

/** Reads the PIDF body of a NOTIFY (TS 24.281 §8.3.1.2, TS 24.379 §9.3.1.2), or nothing if it has none. */
export function parseGroupDocument(notify: Entity): GroupDocument | undefined {
  const pidf = bodyParts(notify).find(({ type }) => type === PIDF_TYPE);
  if (!pidf) return undefined;
  const root = parseXmlPart(pidf, "presence");
  const group = uriAttribute(root, "entity");
  if (group === undefined) throw new MbmsError("XML_INVALID", "the presence element has no entity");

  const extension = (name: string): XmlElement | undefined =>
    root.children.find((child) => child.name === name && EXTENSION_NAMESPACES.includes(child.namespace));
  const statusElement = extension("groupStatus");
  const additional = extension("additionalData");
  const status = (["emergency", "in-peril"] as const).find(
    (name) => name === statusElement?.text.toLowerCase(),
  );
  const ongoing = additional?.attributes.get("groupCallOngoing");
  const data: GroupData = {
    group,
    status,
    statusChangedBy: status && uriAttribute(statusElement, "ModifiedBy"),
    callOngoing: ongoing === undefined ? undefined : parseXmlBoolean(ongoing, "groupCallOngoing"),
    broadcastAlias: uriAttribute(additional, "groupBroadcastAlias"),
    regroupAlias: uriAttribute(additional, "groupRegroupAlias"),
  };
  const mapped = [additional, status || statusElement?.text === "" ? statusElement : undefined];
  const rest = root.children.filter((child) => !mapped.includes(child) && !isIgnorable(child)).map(outline);
  return {
    data,
    remainder: createHash("sha256").update(rest.sort().join()).digest("base64url").slice(0, 22),
  };
}

/** The body of a NOTIFY as a controlling function writes it. `affiliated` lists users' IDs. */
export function groupDocument(
  service: ServiceKind,
  data: GroupData,
  affiliated: readonly string[] = [],
): Entity {
  const tuples = affiliated.map((user) =>
    element("tuple", [element("status", [element("mc:affiliation", [], { client: user })])], { id: user }),
  );
  const root = element(
    "presence",
    [
      ...tuples,
      data.status && element("mc:groupStatus", data.status, { ModifiedBy: data.statusChangedBy }),
      element("mc:additionalData", [], {
        groupCallOngoing: data.callOngoing?.toString(),
        groupBroadcastAlias: data.broadcastAlias,
        groupRegroupAlias: data.regroupAlias,
      }),
    ],
    { xmlns: PIDF_NAMESPACE, "xmlns:mc": serviceNames(service).presenceNamespace, entity: data.group },
  );
  return { headers: [["Content-Type", PIDF_TYPE]], body: formatXml(root) };
}

function uriAttribute(holder: XmlElement | undefined, name: string): string | undefined {
  const text = holder?.attributes.get(name);
  return text ? canonicalUri(text) : undefined;
}

/** Other vendors' extensions, and the ID of the publication that caused this document. */
function isIgnorable({ name, namespace }: XmlElement): boolean {
  return name === "p-id" || !EXTENSION_NAMESPACES.includes(namespace);
}

/** The same text for elements that differ only in prefixes, white space and order. */
function outline({ name, attributes, text, children }: XmlElement): string {
  const inside = children.filter((child) => child.name !== "timestamp").map(outline);
  return `${JSON.stringify([name, [...attributes].sort(), text])}(${inside.sort().join()})`;
}
