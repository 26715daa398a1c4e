import { readSrtcpTrailer, SrtcpInbound, type SrtpDrop } from "../../protocol/srtp/index.js";
import type { HeldKey } from "./held-key.js";
import type { HeldVersion } from "./held-version.js";

export type LegPurpose = "csk" | "spk";

/** `reflected`: an edge sent it. `no_key`: the leg's key is revoked, deleted or not yet read. */
export type LegDrop = SrtpDrop | "reflected" | "no_key";

/** One leg's use of a CSK or an SPK, with replay windows of its own. */
export class LegKey {
  readonly #key: HeldKey;
  readonly #purpose: LegPurpose;
  readonly #inbound = new WeakMap<HeldVersion, SrtcpInbound>();
  #onRelease: (() => void) | undefined;

  constructor(key: HeldKey, purpose: LegPurpose, onRelease: () => void) {
    this.#key = key;
    this.#purpose = purpose;
    this.#onRelease = onRelease;
  }

  get name(): string {
    return this.#key.name;
  }

  /** Nothing if there is no key or no index: the packet must not be sent. */
  protect(packet: Buffer): Buffer | undefined {
    return this.#usable ? this.#key.sender(Date.now())?.protect(packet) : undefined;
  }

  unprotect(packet: Buffer): Buffer | LegDrop {
    if (!this.#usable) return "no_key";
    const trailer = readSrtcpTrailer(packet);
    if (!trailer) return "malformed";
    const version = this.#key.versions.find(({ keyId }) => keyId === trailer.keyId);
    if (!version || Date.now() >= version.expireAtMs) return "unknown_key";

    // Both directions share the key, so our own packets would pass as the peer's.
    if (version.isOurIndex(trailer.index))
      return version.cipher.unprotect(packet) ? "reflected" : "unauthenticated";

    let inbound = this.#inbound.get(version);
    if (!inbound) {
      inbound = new SrtcpInbound(version.cipher);
      this.#inbound.set(version, inbound);
    }
    return inbound.unprotect(packet, trailer);
  }

  /** A second call does nothing. */
  release(): void {
    this.#onRelease?.();
    this.#onRelease = undefined;
  }

  get #usable(): boolean {
    return (
      this.#onRelease !== undefined && this.#key.purpose === this.#purpose && this.#key.versions.length > 0
    );
  }
}
