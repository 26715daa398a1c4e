import { MbmsError } from "../errors.js";
import { decodeTmgi, formatTmgi } from "../tmgi.js";
import { type AppField, type AppHeader, decodeAppFields, decodeAppHeader, splitRtcp } from "./app-packet.js";
import { decodeControl } from "./control-message.js";
import { type FieldSpec, fieldSpecOf } from "./field-names.js";
import { readText, readUnsigned } from "./fields.js";
import { GROUP_DATA_SUBTYPE } from "./group-data-notify.js";
import { decodeMbmsSubchannel, type MbmsSubchannel } from "./mbms-subchannel.js";
import { protocolOfName } from "./services.js";
import { SUBCHANNEL_MESSAGES } from "./subchannel-control.js";
import { ACK_BIT, findMessageCode } from "./transmission-control.js";

export interface ExplainedField {
  readonly id: number;
  readonly name: string;
  /** Hex, where the field is unknown or malformed. */
  readonly value: string | number | MbmsSubchannel;
  /** The value in words. It may hold anything that the sender wrote. */
  readonly text: string;
}

export interface ExplainedMessage {
  readonly title: string;
  readonly packetType: number;
  readonly name?: string;
  readonly subtype?: number;
  readonly ackRequested?: boolean;
  readonly ssrc?: number | undefined;
  readonly fields: readonly ExplainedField[];
  /** Why mcxcast would drop the message. */
  readonly problem?: string;
  readonly hex: string;
}

/** From packet type 200 (RFC 3550 §12.1, RFC 4585 §6.1, RFC 3611 §2). */
const RTCP_TITLES = [
  "Sender Report",
  "Receiver Report",
  "Source Description",
  "Goodbye",
  "APP",
  "Transport Feedback",
  "Payload Feedback",
  "Extended Report",
];

/** Names every message and field of a datagram, for people. Throws only if the framing is broken. */
export function explainControl(datagram: Buffer): ExplainedMessage[] {
  return splitRtcp(datagram).map((bytes) => {
    const packetType = bytes.readUInt8(1);
    const title = `RTCP ${RTCP_TITLES[packetType - 200] ?? `packet type ${packetType}`}`;
    let message: ExplainedMessage = { title, packetType, fields: [], hex: bytes.toString("hex") };
    try {
      const header = decodeAppHeader(bytes);
      if (!header) return message;
      const known = describeHeader(header);
      message = { ...message, ...header, title: "Unknown message", ...known };
      if (!known) return message;
      message = {
        ...message,
        fields: decodeAppFields(bytes, header).map((field) => explainField(header, field)),
      };
      decodeControl(bytes);
      return message;
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      return { ...message, problem: error.message };
    }
  });
}

export function formatSsrc(ssrc: number): string {
  return `0x${ssrc.toString(16).padStart(8, "0")}`;
}

function describeHeader({
  name,
  subtype,
}: AppHeader): { title: string; subtype: number; ackRequested: boolean } | undefined {
  const owner = protocolOfName(name);
  let title: string | undefined;
  if (owner?.protocol === "transmission") title = findMessageCode(owner.service, name, subtype)?.[2];
  else if (owner?.protocol === "subchannel") title = SUBCHANNEL_MESSAGES[subtype]?.title;
  else if (owner && subtype === GROUP_DATA_SUBTYPE) title = "Group Dynamic Data Notify";
  return title ? { title, subtype: subtype & ~ACK_BIT, ackRequested: (subtype & ACK_BIT) !== 0 } : undefined;
}

function explainField(header: AppHeader, { id, value }: AppField): ExplainedField {
  const spec = fieldSpecOf(header, id);
  const hex = value.toString("hex");
  const raw = { id, name: spec?.name ?? `Field ${id}`, value: hex, text: hex || "empty" };
  try {
    return { ...raw, ...(spec && explainValue(spec, value)) };
  } catch (error) {
    if (!(error instanceof MbmsError)) throw error;
    return raw;
  }
}

function explainValue(spec: FieldSpec, bytes: Buffer): Pick<ExplainedField, "value" | "text"> | undefined {
  switch (spec.shape) {
    case "bytes":
      return undefined;
    case "text": {
      const text = readText(bytes);
      return text === undefined ? undefined : { value: text, text };
    }
    case "number": {
      const value = readUnsigned(bytes, spec.octets);
      return value === undefined
        ? undefined
        : { value, text: spec.describe?.(value, bytes) ?? String(value) };
    }
    case "ssrc": {
      const value = readUnsigned(bytes, 4);
      return value === undefined ? undefined : { value, text: formatSsrc(value) };
    }
    case "tmgi": {
      const tmgi = decodeTmgi(bytes);
      const value = formatTmgi(tmgi);
      const network = tmgi.plmn ? `MCC ${tmgi.plmn.mcc}, MNC ${tmgi.plmn.mnc}` : "the handset's network";
      return { value, text: `${value} (service ${value.slice(0, 6)}, ${network})` };
    }
    case "subchannel": {
      const value = decodeMbmsSubchannel(spec.service, bytes);
      const ports = (["video", "audio", "control", "fec"] as const).flatMap((stream) => {
        const entry = value[stream];
        return entry ? [`${stream === "fec" ? "FEC" : stream} port ${entry.port} (line ${entry.line})`] : [];
      });
      if (value.controlSsrc !== undefined) ports.push(`control SSRC ${formatSsrc(value.controlSsrc)}`);
      return { value, text: [value.address, ...ports].join(", ") };
    }
  }
}
