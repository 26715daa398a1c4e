import { MbmsError } from "../errors.js";
import type { ServiceKind } from "../service-kind.js";
import { type AppField, encodeAppPacket, encodeUnsigned } from "./app-packet.js";
import { findField, numberField, readText, readUnsigned, uriField } from "./fields.js";
import { type MessageCode, SERVICES, type TransmissionType } from "./services.js";

export type Urgency = "normal" | "imminent-peril" | "emergency";

/** What a message means to the participating function. "taken", "end" and "idle" concern the whole group. */
export type TransmissionKind = "request" | "taken" | "end" | "idle" | "other";

interface TransmissionFields {
  /** The user who asks for, holds or gives up the right to send. */
  readonly transmitter?: string | undefined;
  readonly audioSsrc?: number | undefined;
  readonly videoSsrc?: number | undefined;
  readonly sequence?: number | undefined;
  readonly urgency?: Urgency | undefined;
  readonly priority?: number | undefined;
  /** The route back through a non-controlling function, which makes a message particular to one leg. */
  readonly trackInfo?: Buffer | undefined;
}

/** Transmission control (TS 24.581 §9.2) or floor control (TS 24.380 §8.2), as far as we read it. */
export interface TransmissionControl extends TransmissionFields {
  readonly kind: TransmissionKind;
  readonly type: TransmissionType | undefined;
  readonly service: ServiceKind;
  readonly name: string;
  /** Without the ack bit. */
  readonly subtype: number;
  readonly title: string;
  readonly ssrc: number;
  readonly ackRequested: boolean;
  readonly source?: number | undefined;
  /** In an acknowledgement, the message that it answers. */
  readonly acknowledged?: { readonly name: string; readonly subtype: number } | undefined;
}

export interface TransmissionDraft extends TransmissionFields {
  readonly service: ServiceKind;
  readonly type: Exclude<TransmissionType, "ack">;
  readonly ssrc: number;
  readonly ackRequested?: boolean | undefined;
  readonly durationSeconds?: number | undefined;
  readonly rejectCause?: number | undefined;
  readonly mayRequest?: boolean | undefined;
}

/** Values of the Source field. */
export const SOURCE = { participant: 0, participating: 1, controlling: 2, nonControlling: 3 } as const;

export const ACK_BIT = 0x10;

const FIELD = {
  priority: 0,
  duration: 1,
  rejectCause: 2,
  transmittingUser: 4,
  mayRequest: 5,
  userId: 6,
  sequence: 8,
  source: 10,
  trackInfo: 11,
  messageType: 12,
  indicator: 13,
  audioSsrc: 14,
  // MCVideo only. Its table gives Video SSRC as 23 in binary and 24 in decimal, and peers use both.
  messageName: 16,
  videoSsrc: 23,
  videoSsrcInDecimal: 24,
} as const;

const INDICATOR: Readonly<Record<Urgency, number>> = {
  normal: 0x8000,
  emergency: 0x1000,
  "imminent-peril": 0x0800,
};

/** Early Release 13 numbered MCPTT's fields 0 to 4 from 102, and 5 to 13 from 108. */
export function currentFloorFieldId(id: number): number {
  if (id >= 102 && id <= 106) return id - 102;
  return id >= 108 && id <= 116 ? id - 103 : id;
}

export function findMessageCode(
  service: ServiceKind,
  name: string,
  subtype: number,
): MessageCode | undefined {
  return SERVICES[service].messages.find((code) => code[0] === name && code[1] === (subtype & ~ACK_BIT));
}

/** A field that is too short counts as absent: judging it is for the controlling function and the handset. */
export function decodeTransmissionControl(
  service: ServiceKind,
  [name, subtype, title, type]: MessageCode,
  header: { readonly ssrc: number; readonly ackRequested: boolean },
  sent: readonly AppField[],
): TransmissionControl {
  const isVideo = service === "mcvideo";
  const fields = isVideo ? sent : sent.map(({ id, value }) => ({ id: currentFloorFieldId(id), value }));
  const number = (octets: number, ...ids: number[]): number | undefined =>
    readUnsigned(findField(fields, ...ids), octets);
  const indicator = number(2, FIELD.indicator);
  const messageType = type === "ack" ? number(1, FIELD.messageType) : undefined;
  // In Floor Taken, User ID names the receiver; one draft of TS 24.581 puts the transmitter there.
  const users =
    !isVideo && type === "taken" ? [FIELD.transmittingUser] : [FIELD.transmittingUser, FIELD.userId];
  return {
    kind: type === "request" || type === "taken" || type === "end" || type === "idle" ? type : "other",
    type,
    service,
    name,
    subtype,
    title,
    ...header,
    transmitter: readText(findField(fields, ...users)),
    audioSsrc: number(4, FIELD.audioSsrc),
    videoSsrc: isVideo ? number(4, FIELD.videoSsrc, FIELD.videoSsrcInDecimal) : undefined,
    sequence: number(2, FIELD.sequence),
    urgency: indicator === undefined ? undefined : urgencyOf(indicator),
    priority: number(1, FIELD.priority),
    trackInfo: findField(fields, FIELD.trackInfo),
    source: number(2, FIELD.source),
    acknowledged:
      messageType === undefined
        ? undefined
        : {
            name: isVideo ? (readText(findField(fields, FIELD.messageName)) ?? "MCV1") : name,
            // Some clients leave the ack bit set here.
            subtype: messageType & 0x0f,
          },
  };
}

/** Acknowledges a message, by default for a handset that gets it by broadcast (TS 24.581 §10.2.3). */
export function encodeAck(
  message: Pick<TransmissionControl, "service" | "name" | "subtype" | "trackInfo">,
  ssrc: number,
  source: number = SOURCE.participating,
): Buffer {
  const [name, subtype] = codeOf(message.service, "ack");
  const fields = [
    ...numberField(FIELD.source, source, 2),
    // MCVideo's subtypes repeat across its three names.
    ...(message.service === "mcvideo"
      ? [{ id: FIELD.messageName, value: Buffer.from(`${message.name}\0\0`, "latin1") }]
      : []),
    ...numberField(FIELD.messageType, message.subtype, 1, 1),
    ...trackInfoField(message.trackInfo),
  ];
  return encodeAppPacket({ name, subtype, ssrc, fields });
}

/** One message as it goes on a bearer: no acknowledgement asked for, and the subchannel's SSRC. */
export function broadcastCopy(message: Buffer, ssrc: number): Buffer {
  const copy = Buffer.from(message);
  copy.writeUInt8(copy.readUInt8(0) & ~ACK_BIT);
  encodeUnsigned("SSRC", ssrc, 4).copy(copy, 4);
  return copy;
}

/** Builds what a handset or a controlling function sends. */
export function encodeTransmissionControl(draft: TransmissionDraft): Buffer {
  const [name, subtype] = codeOf(draft.service, draft.type);
  const isVideo = draft.service === "mcvideo";
  const namesTransmitter = draft.type === "taken" || (isVideo && draft.type === "end");
  const fields = [
    ...numberField(FIELD.priority, draft.priority, 1, 1),
    ...numberField(FIELD.duration, draft.durationSeconds, 2),
    ...numberField(FIELD.rejectCause, draft.rejectCause, 2),
    ...uriField(namesTransmitter ? FIELD.transmittingUser : FIELD.userId, draft.transmitter),
    ...numberField(FIELD.mayRequest, draft.mayRequest, 2),
    ...numberField(FIELD.sequence, draft.sequence, 2),
    ...trackInfoField(draft.trackInfo),
    ...numberField(FIELD.indicator, draft.urgency && INDICATOR[draft.urgency], 2),
    ...numberField(FIELD.audioSsrc, draft.audioSsrc, 4, 2),
    ...numberField(FIELD.videoSsrc, isVideo ? draft.videoSsrc : undefined, 4, 2),
  ];
  const ackBit = draft.ackRequested ? ACK_BIT : 0;
  return encodeAppPacket({ name, subtype: subtype | ackBit, ssrc: draft.ssrc, fields });
}

function urgencyOf(indicator: number): Urgency {
  if (indicator & INDICATOR.emergency) return "emergency";
  return indicator & INDICATOR["imminent-peril"] ? "imminent-peril" : "normal";
}

function trackInfoField(value: Buffer | undefined): AppField[] {
  return value ? [{ id: FIELD.trackInfo, value }] : [];
}

/** Of MCVideo's two ways to release, this is Transmission End Request, the one that gets a response. */
function codeOf(service: ServiceKind, type: TransmissionType): MessageCode {
  const code = SERVICES[service].messages.findLast((candidate) => candidate[3] === type);
  if (!code) throw new MbmsError("RTCP_INVALID", `${SERVICES[service].title} has no "${type}" message`);
  return code;
}
