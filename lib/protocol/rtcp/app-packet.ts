import { MbmsError } from "../errors.js";
import { isSubchannelControlName } from "./services.js";

export interface AppField {
  readonly id: number;
  /** Without padding. */
  readonly value: Buffer;
}

export interface AppHeader {
  readonly name: string;
  /** All five bits. Transmission control uses the highest to ask for an acknowledgement. */
  readonly subtype: number;
  /** Bearer Announcement alone has none. */
  readonly ssrc: number | undefined;
}

export interface AppPacket extends AppHeader {
  readonly fields: readonly AppField[];
}

export const BEARER_ANNOUNCEMENT_SUBTYPE = 3;

const APP = 204;
const VERSION_BITS = 0x80;
const PADDING_BIT = 0x20;
const FIRST_LONG_FIELD_ID = 192;

/** Cuts a datagram into its RTCP packets (RFC 3550 §6.1). The pieces are views, not copies. */
export function splitRtcp(datagram: Buffer): Buffer[] {
  const packets: Buffer[] = [];
  let at = 0;
  do {
    const left = datagram.length - at;
    if (left < 4) throw malformed(`has ${left} octets at offset ${at}, want a header of 4`);
    const version = datagram.readUInt8(at) >> 6;
    if (version !== 2) throw malformed(`has version ${version} at offset ${at}, want 2`);
    const octets = (datagram.readUInt16BE(at + 2) + 1) * 4;
    if (octets > left) throw malformed(`claims ${octets} octets at offset ${at}, but only ${left} are there`);
    packets.push(datagram.subarray(at, at + octets));
    at += octets;
  } while (at < datagram.length);
  return packets;
}

/** Bearer Announcement has its name where RTCP has the SSRC, so SRTCP cannot protect it. */
export function isBearerAnnouncement(packet: Buffer): boolean {
  return (
    packet.length >= 8 &&
    packet[0] === (VERSION_BITS | BEARER_ANNOUNCEMENT_SUBTYPE) &&
    packet[1] === APP &&
    isSubchannelControlName(packet.toString("latin1", 4, 8))
  );
}

/**
 * Reads the header of one RTCP packet, or nothing if it is not APP (RFC 3550 §6.7, TS 24.581 §9.1.2).
 *
 *     |V=2|P| subtype |    PT=204     |            length             |
 *     |                             SSRC                              |
 *     |                         name (ASCII)                          |
 *     |                          fields ...                           |
 */
export function decodeAppHeader(packet: Buffer): AppHeader | undefined {
  if (packet[1] !== APP) return undefined;
  const subtype = packet.readUInt8(0) & 0x1f;
  if (isBearerAnnouncement(packet))
    return { name: packet.toString("latin1", 4, 8), subtype, ssrc: undefined };
  if (packet.length < 12) throw malformed(`APP packet has ${packet.length} octets, want at least 12`);
  return { name: packet.toString("latin1", 8, 12), subtype, ssrc: packet.readUInt32BE(4) };
}

/**
 * Reads the fields that follow a header (TS 24.581 §9.1.3): an ID, a length that takes two octets from
 * ID 192 on, the value, and padding to a whole word.
 */
export function decodeAppFields(packet: Buffer, header: AppHeader): AppField[] {
  let at = header.ssrc === undefined ? 8 : 12;
  const padding = packet.readUInt8(0) & PADDING_BIT ? packet.readUInt8(packet.length - 1) : 0;
  const end = packet.length - padding;
  if (end < at) throw malformed(`padding of ${padding} octets overlaps the header`);

  const fields: AppField[] = [];
  // A sender may size a message for more than it fills; zeros to the end are not fields.
  let filled = end;
  while (filled > at && packet[filled - 1] === 0) filled--;
  while (at < filled) {
    const id = packet.readUInt8(at);
    const start = at + 1 + lengthOctets(id);
    if (start > end) throw malformed(`field ${id} is cut off before its length`);
    const length = packet.readUIntBE(at + 1, lengthOctets(id));
    if (start + length > end) {
      throw malformed(`field ${id} claims ${length} octets, but only ${end - start} are there`);
    }
    fields.push({ id, value: packet.subarray(start, start + length) });
    at = wholeWords(start + length);
  }
  return fields;
}

export function decodeAppPacket(packet: Buffer): AppPacket {
  const header = decodeAppHeader(packet);
  if (!header) throw malformed(`packet has type ${packet[1] ?? "none"}, want APP (${APP})`);
  return { ...header, fields: decodeAppFields(packet, header) };
}

export function encodeAppPacket({ name, subtype, ssrc, fields }: AppPacket): Buffer {
  if (!/^[ -~]{4}$/.test(name)) {
    throw new MbmsError("RTCP_INVALID", `APP name ${JSON.stringify(name)} is not four ASCII characters`);
  }
  const body = Buffer.concat([
    ssrc === undefined ? Buffer.alloc(0) : encodeUnsigned("SSRC", ssrc, 4),
    Buffer.from(name, "latin1"),
    ...fields.map(encodeField),
  ]);
  const first = VERSION_BITS | checkUnsigned("subtype", subtype, 0x1f);
  return Buffer.concat([Buffer.of(first, APP), encodeUnsigned("length", body.length / 4, 2), body]);
}

/** A big-endian number, followed by `spare` zero octets. */
export function encodeUnsigned(what: string, value: number, octets: number, spare = 0): Buffer {
  const bytes = Buffer.alloc(octets + spare);
  bytes.writeUIntBE(checkUnsigned(what, value, 2 ** (8 * octets) - 1), 0, octets);
  return bytes;
}

export function checkUnsigned(what: string, value: number, max: number, min = 0): number {
  if (!Number.isInteger(value) || value < min || value > max) {
    throw new MbmsError("RTCP_INVALID", `${what} is ${value}, want a whole number from ${min} to ${max}`);
  }
  return value;
}

export function malformed(problem: string): MbmsError {
  return new MbmsError("RTCP_MALFORMED", `RTCP ${problem}`);
}

function encodeField({ id, value }: AppField): Buffer {
  const start = 1 + lengthOctets(checkUnsigned("field ID", id, 255));
  const max = 2 ** (8 * lengthOctets(id)) - 1;
  if (value.length > max) {
    throw new MbmsError("RTCP_FIELD_TOO_LARGE", `field ${id} has ${value.length} octets, at most ${max} fit`);
  }
  const bytes = Buffer.alloc(wholeWords(start + value.length));
  bytes.writeUInt8(id);
  bytes.writeUIntBE(value.length, 1, lengthOctets(id));
  value.copy(bytes, start);
  return bytes;
}

function lengthOctets(id: number): number {
  return id < FIRST_LONG_FIELD_ID ? 1 : 2;
}

function wholeWords(octets: number): number {
  return (octets + 3) & ~3;
}
