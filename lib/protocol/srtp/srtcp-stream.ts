import type { MasterKey } from "./master-key.js";
import { ReplayWindows } from "./replay-window.js";
import { readSrtcpTrailer, SRTCP_HIGH_INDEX, SrtcpCipher, type SrtcpTrailer } from "./srtcp.js";

/** Wide, because senders that share a counter between SSRCs leave gaps. */
const WINDOWS = { capacity: 1024, windowSize: 1024 };

/** Why a packet was refused. One that was sent in clear is `malformed` or has an `unknown_key`. */
export type SrtpDrop = "malformed" | "unknown_key" | "unauthenticated" | "replayed";

/**
 * Sends under a key that lives no longer than this object, with one counter for all SSRCs. A key that
 * outlives its process needs indexes that are reserved durably: see `lib/platform/keyring`.
 */
export class SrtcpSender {
  readonly #cipher: SrtcpCipher;
  #index: number;

  constructor(master: MasterKey, firstIndex = 0) {
    this.#cipher = new SrtcpCipher(master);
    this.#index = firstIndex;
  }

  protect(packet: Buffer): Buffer {
    return this.#cipher.protect(packet, this.#index++);
  }
}

/**
 * What one leg has received under one key. Each SSRC has two windows, for the low and the high half of
 * the index space, since its owner and a server that relays it may both send under that key.
 */
export class SrtcpInbound {
  readonly #cipher: SrtcpCipher;
  readonly #windows = new ReplayWindows(WINDOWS);

  constructor(cipher: SrtcpCipher) {
    this.#cipher = cipher;
  }

  unprotect(packet: Buffer, { ssrc, index }: SrtcpTrailer): Buffer | SrtpDrop {
    // The tag is checked first so that a damaged packet is never counted as a replay.
    const plain = this.#cipher.unprotect(packet);
    if (!plain) return "unauthenticated";
    const stream = ssrc * 2 + (index >= SRTCP_HIGH_INDEX ? 1 : 0);
    if (!this.#windows.isFresh(stream, index)) return "replayed";
    this.#windows.accept(stream, index);
    return plain;
  }

  forget(ssrc: number): void {
    this.#windows.forget(ssrc * 2);
    this.#windows.forget(ssrc * 2 + 1);
  }
}

/** Receives one leg or subchannel under any of several keys, chosen by their 4-octet MKI. */
export class SrtcpReceiver {
  readonly #keys = new Map<number, { readonly master: MasterKey; readonly inbound: SrtcpInbound }>();

  constructor(masters: Iterable<MasterKey> = []) {
    for (const master of masters) this.addKey(master);
  }

  /** A key that is delivered again keeps its replay windows. */
  addKey(master: MasterKey): void {
    const keyId = master.mki.readUInt32BE();
    if (this.#keys.get(keyId)?.master.key.equals(master.key)) return;
    this.#keys.set(keyId, { master, inbound: new SrtcpInbound(new SrtcpCipher(master)) });
  }

  removeKey(keyId: number): void {
    this.#keys.delete(keyId);
  }

  hasKey(keyId: number): boolean {
    return this.#keys.has(keyId);
  }

  /** For an SSRC that has passed to another sender, whose indexes may be lower. */
  forget(ssrc: number): void {
    for (const { inbound } of this.#keys.values()) inbound.forget(ssrc);
  }

  unprotect(packet: Buffer): Buffer | SrtpDrop {
    const trailer = readSrtcpTrailer(packet);
    if (!trailer) return "malformed";
    return this.#keys.get(trailer.keyId)?.inbound.unprotect(packet, trailer) ?? "unknown_key";
  }
}
