import { MbmsError } from "../errors.js";
import type { MasterKey } from "./master-key.js";
import { SessionKey, TAG_OCTETS } from "./session-key.js";

export const RTP_HEADER_OCTETS = 12;

/** The length of the RTP header with its CSRCs and extension, if it ends by `limit`. */
function headerOctets(packet: Buffer, limit: number): number | undefined {
  if (limit < RTP_HEADER_OCTETS) return undefined;
  const first = packet.readUInt8(0);
  let end = RTP_HEADER_OCTETS + 4 * (first & 0x0f);
  if (first & 0x10) end += end + 4 > limit ? 4 : 4 + 4 * packet.readUInt16BE(end + 2);
  return first >> 6 === 2 && end <= limit ? end : undefined;
}

/** The 48-bit packet index of RFC 3711 §3.3.1. */
export function srtpIndex(packet: Buffer, rolloverCounter: number): number {
  return rolloverCounter * 2 ** 16 + packet.readUInt16BE(2);
}

/**
 * SRTP with AEAD_AES_128_GCM (RFC 7714 §8). It keeps no state: the caller supplies the rollover
 * counter and detects replays.
 *
 *     | RTP header | ciphertext | tag (16) | MKI |
 */
export class SrtpCipher {
  readonly #session: SessionKey;
  readonly #mki: Buffer;

  /** `session` stands in for the derivation, for test values that give only session keys. */
  constructor(master: MasterKey, session = SessionKey.derive(master, "srtp")) {
    this.#session = session;
    this.#mki = master.mki;
  }

  protect(packet: Buffer, rolloverCounter: number): Buffer {
    const bodyAt = headerOctets(packet, packet.length);
    if (bodyAt === undefined) {
      throw new MbmsError("RTP_MALFORMED", `${packet.length} octets do not hold a whole RTP header`);
    }
    const header = packet.subarray(0, bodyAt);
    const index = srtpIndex(packet, rolloverCounter);
    const sealed = this.#session.seal(packet.readUInt32BE(8), index, header, packet.subarray(bodyAt));
    return Buffer.concat([header, ...sealed, this.#mki]);
  }

  /** The RTP packet, or nothing if it is not authentic. */
  unprotect(packet: Buffer, rolloverCounter: number): Buffer | undefined {
    const mkiAt = packet.length - this.#mki.length;
    const tagAt = mkiAt - TAG_OCTETS;
    const bodyAt = headerOctets(packet, tagAt);
    if (bodyAt === undefined || this.#mki.compare(packet, mkiAt) !== 0) return undefined;
    const header = packet.subarray(0, bodyAt);
    const body = this.#session.open(
      packet.readUInt32BE(8),
      srtpIndex(packet, rolloverCounter),
      header,
      packet.subarray(bodyAt, tagAt),
      packet.subarray(tagAt, mkiAt),
    );
    return body && Buffer.concat([header, body]);
  }
}
