import { MbmsError } from "../errors.js";
import type { MasterKey } from "./master-key.js";
import { SessionKey, TAG_OCTETS } from "./session-key.js";

/** RTCP's first word and the sender's SSRC, which stay in clear. */
export const RTCP_HEADER_OCTETS = 8;
const INDEX_OCTETS = 4;
const MKI_OCTETS = 4;

/** What protection adds under a key with a 4-octet MKI. */
export const SRTCP_OVERHEAD = TAG_OCTETS + INDEX_OCTETS + MKI_OCTETS;

/** One more than the last SRTCP index. */
export const SRTCP_INDEX_LIMIT = 2 ** 31;

/** An edge counts from here, clear of a peer that counts from 0 with the same key and SSRC. */
export const SRTCP_HIGH_INDEX = 2 ** 30;

const E_FLAG = 2 ** 31;

export interface SrtcpTrailer {
  readonly ssrc: number;
  readonly index: number;
  readonly encrypted: boolean;
  readonly keyId: number;
}

/** What a packet with a 4-octet MKI claims about itself. None of it has been authenticated. */
export function readSrtcpTrailer(packet: Buffer): SrtcpTrailer | undefined {
  if (packet.length < RTCP_HEADER_OCTETS + SRTCP_OVERHEAD || packet.readUInt8(0) >> 6 !== 2) return undefined;
  const word = packet.readUInt32BE(packet.length - MKI_OCTETS - INDEX_OCTETS);
  return {
    ssrc: packet.readUInt32BE(4),
    index: word % E_FLAG,
    encrypted: word >= E_FLAG,
    keyId: packet.readUInt32BE(packet.length - MKI_OCTETS),
  };
}

/**
 * SRTCP with AEAD_AES_128_GCM (RFC 7714 §9). It keeps no state: the caller must never give the same
 * SSRC and index twice, and must detect replays.
 *
 *     | header, SSRC (8) | ciphertext | tag (16) | E, index (4) | MKI |
 */
export class SrtcpCipher {
  readonly #session: SessionKey;
  readonly #mki: Buffer;

  /** `session` stands in for the derivation, for test values that give only session keys. */
  constructor(master: MasterKey, session = SessionKey.derive(master, "srtcp")) {
    this.#session = session;
    this.#mki = master.mki;
  }

  protect(packet: Buffer, index: number): Buffer {
    if (packet.length < RTCP_HEADER_OCTETS) {
      throw new MbmsError("RTCP_MALFORMED", `RTCP packet has ${packet.length} octets, want 8 or more`);
    }
    if (!Number.isInteger(index) || index < 0 || index >= SRTCP_INDEX_LIMIT) {
      throw new MbmsError("SRTCP_INDEX_EXHAUSTED", `SRTCP index ${index} does not fit 31 bits`);
    }
    const associated = Buffer.allocUnsafe(RTCP_HEADER_OCTETS + INDEX_OCTETS);
    packet.copy(associated, 0, 0, RTCP_HEADER_OCTETS);
    associated.writeUInt32BE(E_FLAG + index, RTCP_HEADER_OCTETS);
    const body = packet.subarray(RTCP_HEADER_OCTETS);
    return Buffer.concat([
      associated.subarray(0, RTCP_HEADER_OCTETS),
      ...this.#session.seal(packet.readUInt32BE(4), index, associated, body),
      associated.subarray(RTCP_HEADER_OCTETS),
      this.#mki,
    ]);
  }

  /** The RTCP packet in memory of its own, or nothing if it is not authentic. E may be 0 or 1. */
  unprotect(packet: Buffer): Buffer | undefined {
    const mkiAt = packet.length - this.#mki.length;
    const wordAt = mkiAt - INDEX_OCTETS;
    const tagAt = wordAt - TAG_OCTETS;
    if (tagAt < RTCP_HEADER_OCTETS || this.#mki.compare(packet, mkiAt) !== 0) return undefined;

    const word = packet.readUInt32BE(wordAt);
    const clear = packet.subarray(0, word >= E_FLAG ? RTCP_HEADER_OCTETS : tagAt);
    const body = this.#session.open(
      packet.readUInt32BE(4),
      word % E_FLAG,
      Buffer.concat([clear, packet.subarray(wordAt, mkiAt)]),
      packet.subarray(clear.length, tagAt),
      packet.subarray(tagAt, wordAt),
    );
    return body && Buffer.concat([clear, body]);
  }
}
