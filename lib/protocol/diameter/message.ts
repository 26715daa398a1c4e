import { MbmsError } from "../errors.js";
import { type Avp, decodeAvps, encodeAvps, malformed } from "./avp.js";

export interface DiameterHeader {
  readonly command: number;
  readonly applicationId: number;
  readonly request: boolean;
  readonly proxiable: boolean;
  readonly error: boolean;
  /** Sent before, on a connection that failed. */
  readonly retransmitted: boolean;
  readonly hopByHopId: number;
  readonly endToEndId: number;
}

export interface DiameterMessage extends DiameterHeader {
  readonly avps: readonly Avp[];
}

/** A request before a connection has given it its identifiers. */
export type DiameterRequest = Pick<DiameterMessage, "command" | "applicationId" | "proxiable" | "avps">;

const VERSION = 1;
const HEADER_OCTETS = 20;
const FLAGS = { request: 0x80, proxiable: 0x40, error: 0x20, retransmitted: 0x10 } as const;

/** Our own bound, far above any message of MB2-C. */
export const MAX_MESSAGE_OCTETS = 256 * 1024;

/**
 * Decodes the header of one whole message (RFC 6733 §3).
 *
 *     | version = 1     | length (3)  |
 *     | R P E T r r r r | command (3) |
 *     | application (4) | hop-by-hop identifier (4) | end-to-end identifier (4) | AVPs ...
 */
export function decodeDiameterHeader(bytes: Buffer): DiameterHeader {
  if (bytes.length < HEADER_OCTETS) throw malformed(`message has ${bytes.length} octets, want 20 or more`);
  const length = messageLength(bytes);
  if (length !== bytes.length) throw malformed(`message claims ${length} octets and has ${bytes.length}`);
  const flags = bytes.readUInt8(4);
  return {
    command: bytes.readUIntBE(5, 3),
    applicationId: bytes.readUInt32BE(8),
    request: (flags & FLAGS.request) !== 0,
    proxiable: (flags & FLAGS.proxiable) !== 0,
    error: (flags & FLAGS.error) !== 0,
    retransmitted: (flags & FLAGS.retransmitted) !== 0,
    hopByHopId: bytes.readUInt32BE(12),
    endToEndId: bytes.readUInt32BE(16),
  };
}

export function decodeDiameterMessage(bytes: Buffer): DiameterMessage {
  return { ...decodeDiameterHeader(bytes), avps: decodeAvps(bytes.subarray(HEADER_OCTETS)) };
}

export function encodeDiameterMessage(message: DiameterMessage): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(HEADER_OCTETS), encodeAvps(message.avps)]);
  checkSize(bytes.length);
  const flag = (name: keyof typeof FLAGS): number => (message[name] ? FLAGS[name] : 0);
  bytes.writeUInt8(VERSION, 0);
  bytes.writeUIntBE(bytes.length, 1, 3);
  bytes.writeUInt8(flag("request") | flag("proxiable") | flag("error") | flag("retransmitted"), 4);
  bytes.writeUIntBE(message.command, 5, 3);
  bytes.writeUInt32BE(message.applicationId, 8);
  bytes.writeUInt32BE(message.hopByHopId, 12);
  bytes.writeUInt32BE(message.endToEndId, 16);
  return bytes;
}

/**
 * Cuts the whole messages off the front of a stream. If it throws, the next message's start cannot be
 * found and the connection must be closed (RFC 6733 §2.1).
 */
export function splitDiameterStream(stream: Buffer): { messages: Buffer[]; rest: Buffer } {
  const messages: Buffer[] = [];
  let rest = stream;
  while (rest.length >= 4) {
    const length = messageLength(rest);
    if (rest.length < length) break;
    messages.push(rest.subarray(0, length));
    rest = rest.subarray(length);
  }
  return { messages, rest };
}

function messageLength(bytes: Buffer): number {
  const version = bytes.readUInt8(0);
  if (version !== VERSION) throw malformed(`version is ${version}, want 1: this is not plain Diameter`);
  const length = bytes.readUIntBE(1, 3);
  if (length < HEADER_OCTETS || length % 4 !== 0) throw malformed(`${length} is not a message's length`);
  checkSize(length);
  return length;
}

function checkSize(length: number): void {
  if (length > MAX_MESSAGE_OCTETS) {
    throw new MbmsError("DIAMETER_TOO_LARGE", `message has ${length} octets, over ${MAX_MESSAGE_OCTETS}`);
  }
}
