import { MbmsError } from "../errors.js";

export interface RtpPacket {
  readonly payloadType: number;
  readonly marker: boolean;
  readonly sequence: number;
  readonly timestamp: number;
  readonly ssrc: number;
  readonly payload: Buffer;
}

export const RTP_HEADER_OCTETS = 12;

const PADDING_BIT = 0x20;
const EXTENSION_BIT = 0x10;

/** Tells RTCP from RTP on a shared port by the second octet (RFC 5761 §4). */
export function isRtcp(bytes: Uint8Array, offset = 0, length = bytes.length - offset): boolean {
  const type = octet(bytes, offset + 1);
  return length >= 4 && octet(bytes, offset) >> 6 === 2 && type >= 192 && type <= 223;
}

/**
 * The length of the header with its CSRCs and extension, or -1 if this is not RTP (RFC 3550 §5.1).
 * Padding is not checked, because SRTP encrypts its count.
 *
 *     |V=2|P|X|  CC   |M|     PT      |        sequence number        |
 *     |                           timestamp                           |
 *     |                             SSRC                              |
 *     |         CC CSRCs, then if X: profile, words, extension        |
 */
export function rtpHeaderLength(bytes: Uint8Array, offset = 0, length = bytes.length - offset): number {
  const first = octet(bytes, offset);
  if (length < RTP_HEADER_OCTETS || first >> 6 !== 2 || isRtcp(bytes, offset, length)) return -1;
  let octets = RTP_HEADER_OCTETS + 4 * (first & 0x0f);
  if (first & EXTENSION_BIT) octets += 4 + 4 * halfWord(bytes, offset + octets + 2);
  return octets <= length ? octets : -1;
}

// These read in place and check nothing: call them once `rtpHeaderLength` has accepted the packet.

export function rtpMarker(bytes: Uint8Array, offset = 0): boolean {
  return octet(bytes, offset + 1) >= 0x80;
}

export function rtpPayloadType(bytes: Uint8Array, offset = 0): number {
  return octet(bytes, offset + 1) & 0x7f;
}

export function rtpSequence(bytes: Uint8Array, offset = 0): number {
  return halfWord(bytes, offset + 2);
}

export function rtpTimestamp(bytes: Uint8Array, offset = 0): number {
  return word(bytes, offset + 4);
}

export function rtpSsrc(bytes: Uint8Array, offset = 0): number {
  return word(bytes, offset + 8);
}

/** Decodes a packet in clear. The payload is a view, without padding. */
export function decodeRtp(packet: Buffer): RtpPacket {
  const start = rtpHeaderLength(packet);
  if (start < 0) {
    throw new MbmsError("RTP_MALFORMED", `${packet.length} octets do not start with a whole RTP header`);
  }
  const padding = octet(packet, 0) & PADDING_BIT ? octet(packet, packet.length - 1) : 0;
  if (start + padding > packet.length) {
    throw new MbmsError("RTP_MALFORMED", `RTP padding of ${padding} octets overlaps the header`);
  }
  return {
    payloadType: rtpPayloadType(packet),
    marker: rtpMarker(packet),
    sequence: rtpSequence(packet),
    timestamp: rtpTimestamp(packet),
    ssrc: rtpSsrc(packet),
    payload: packet.subarray(start, packet.length - padding),
  };
}

/** The sequence number and the timestamp wrap, so a sender can simply count. */
export function encodeRtp({ payloadType, marker, sequence, timestamp, ssrc, payload }: RtpPacket): Buffer {
  if (payloadType !== (payloadType & 0x7f)) {
    throw new MbmsError("RTP_INVALID", `RTP payload type is ${payloadType}, want 0 to 127`);
  }
  const packet = Buffer.allocUnsafe(RTP_HEADER_OCTETS + payload.length);
  packet.writeUInt8(0x80, 0);
  packet.writeUInt8((marker ? 0x80 : 0) | payloadType, 1);
  packet.writeUInt16BE(sequence & 0xffff, 2);
  packet.writeUInt32BE(timestamp >>> 0, 4);
  packet.writeUInt32BE(ssrc >>> 0, 8);
  payload.copy(packet, RTP_HEADER_OCTETS);
  return packet;
}

function octet(bytes: Uint8Array, at: number): number {
  return bytes[at] ?? 0;
}

function halfWord(bytes: Uint8Array, at: number): number {
  return (octet(bytes, at) << 8) | octet(bytes, at + 1);
}

function word(bytes: Uint8Array, at: number): number {
  return ((halfWord(bytes, at) << 16) | halfWord(bytes, at + 2)) >>> 0;
}
