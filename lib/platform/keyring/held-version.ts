import { MbmsError } from "../../protocol/errors.js";
import { type KeyPurpose, type MasterKey, SRTCP_HIGH_INDEX, SrtcpCipher } from "../../protocol/srtp/index.js";
import { RTCP_HEADER_OCTETS } from "../../protocol/srtp/srtcp.js";
import { type IndexBlock, IndexBlocks } from "./index-blocks.js";

/** The version of an MSCCK, MuSiK or MKFC that is in force. Look it up again for each message. */
export interface MulticastKey {
  readonly name: string;
  readonly keyId: number;
  /** Under a MuSiK, only members who have confirmed `keyId` can read what is sent. */
  readonly purpose: KeyPurpose;
  /** Nothing if no index is left: the packet must not be sent. */
  protect(packet: Buffer): Buffer | undefined;
}

export interface IndexSource {
  reserve(version: HeldVersion, floor: number): Promise<IndexBlock>;
  /** Called on the packet path, once for each block, when the version has used half of it. */
  runningLow(): void;
}

/** One version of a key on an edge, with the indexes that the edge may use under it. */
export class HeldVersion implements MulticastKey {
  readonly name: string;
  readonly purpose: KeyPurpose;
  readonly keyId: number;
  readonly cipher: SrtcpCipher;
  activateAtMs = 0;
  expireAtMs = Number.POSITIVE_INFINITY;

  readonly #master: MasterKey;
  readonly #source: IndexSource;
  readonly #blocks = new IndexBlocks();
  #reserving: Promise<void> | undefined;
  #renewalsAsked = 0;
  #renewalsDone = 0;

  constructor(name: string, purpose: KeyPurpose, master: MasterKey, source: IndexSource) {
    this.name = name;
    this.purpose = purpose;
    this.keyId = master.mki.readUInt32BE();
    this.cipher = new SrtcpCipher(master);
    this.#master = master;
    this.#source = source;
  }

  get ready(): boolean {
    return this.#blocks.ready;
  }

  get wantsIndexes(): boolean {
    return this.#blocks.wantsBlock || this.#renewalsDone < this.#renewalsAsked;
  }

  hasMaster({ key, salt, mki }: MasterKey): boolean {
    return mki.equals(this.#master.mki) && key.equals(this.#master.key) && salt.equals(this.#master.salt);
  }

  /** Whether this edge, or any edge before it, may have sent under that index. A peer never does. */
  isOurIndex(index: number): boolean {
    return index >= SRTCP_HIGH_INDEX && (index < this.#blocks.ceiling || this.#blocks.ceiling === 0);
  }

  protect(packet: Buffer): Buffer | undefined {
    if (packet.length < RTCP_HEADER_OCTETS) return undefined;
    const wanted = this.#blocks.wantsBlock;
    const index = this.#blocks.take(packet.readUInt32BE(4));
    if (!wanted && this.#blocks.wantsBlock) this.#source.runningLow();
    return index === undefined ? undefined : this.cipher.protect(packet, index);
  }

  /** Asks to move to a block that is reserved after this call. The present one serves until then. */
  renew(): void {
    this.#renewalsAsked++;
  }

  /** Gets what the version wants now. Callers share one reservation at a time. */
  async topUp(): Promise<void> {
    const asked = this.#renewalsAsked;
    while (this.#blocks.wantsBlock || this.#renewalsDone < asked) {
      this.#reserving ??= this.#reserve().finally(() => {
        this.#reserving = undefined;
      });
      await this.#reserving;
    }
  }

  async #reserve(): Promise<void> {
    const asked = this.#renewalsAsked;
    const block = await this.#source.reserve(this, this.#blocks.ceiling);
    if (!this.#blocks.add(block, this.#renewalsDone < asked ? "now" : "next")) {
      throw new MbmsError("SRTCP_INDEX_CONFLICT", `${this.name} was given indexes that it may have used`);
    }
    this.#renewalsDone = asked;
  }
}
