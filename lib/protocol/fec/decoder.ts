import { checkFecOti, decodeRepairPacket, entrySymbols, type FecOti, SOURCE_ID_OCTETS } from "./framing.js";
import { ReceivedBlock, type RecoveredPacket } from "./received-block.js";

export interface FecDecoderOptions extends FecOti {
  /** How long after its first packet a block can still be repaired. */
  readonly holdMs: number;
  /** The memory for all open blocks, beyond which the oldest is given up. Default: 8 MiB. */
  readonly maxOctets?: number;
}

export interface FecDecoderStats {
  sourcePackets: number;
  repairPackets: number;
  recoveredPackets: number;
  /** Too short, or at odds with the announced parameters. */
  malformedPackets: number;
  repairedBlocks: number;
  /** Given up with source packets missing. A block that was joined in the middle may be one. */
  unrepairedBlocks: number;
  /** Begun afresh because a packet contradicted them, as when a sender restarts. */
  conflictingBlocks: number;
}

export interface SourcePacket {
  /** A view of the datagram, without its trailer. */
  readonly payload: Buffer;
  readonly recovered: readonly RecoveredPacket[];
}

const MAX_BLOCKS = 256;
const DEFAULT_MAX_OCTETS = 8 << 20;

/**
 * Rebuilds the lost packets of one subchannel. It neither reorders nor removes duplicates: a packet that was
 * only late comes out both rebuilt and as received. It keeps no reference to a datagram.
 */
export class FecDecoder {
  readonly stats: FecDecoderStats = {
    sourcePackets: 0,
    repairPackets: 0,
    recoveredPackets: 0,
    malformedPackets: 0,
    repairedBlocks: 0,
    unrepairedBlocks: 0,
    conflictingBlocks: 0,
  };
  readonly #options: FecDecoderOptions;
  /** By SBN, oldest first. */
  readonly #blocks = new Map<number, ReceivedBlock>();
  #octets = 0;

  constructor(options: FecDecoderOptions) {
    checkFecOti(options);
    this.#options = options;
  }

  /** The memory that open blocks hold. */
  get heldOctets(): number {
    return this.#octets;
  }

  /** Whether a packet that was sent before the latest one is, or may be, missing from a block still open. */
  get mayRecover(): boolean {
    const open = [...this.#blocks.values()].filter((block) => block.state === "open");
    return open.length > 1 || open.some((block) => block.isDamaged);
  }

  /** Takes a datagram of a protected flow. Returns nothing if it is too short to have a trailer. */
  source(flow: number, datagram: Buffer, nowMs: number): SourcePacket | undefined {
    const length = datagram.length - SOURCE_ID_OCTETS;
    if (length < 0 || length > 0xffff) {
      this.stats.malformedPackets++;
      return undefined;
    }
    const payload = datagram.subarray(0, length);
    const esi = datagram.readUInt16BE(length + 2);
    if (esi + entrySymbols(length, this.#options.symbolSize) > this.#options.maxSourceSymbols) {
      this.stats.malformedPackets++;
      return { payload, recovered: [] };
    }
    this.stats.sourcePackets++;
    const sbn = datagram.readUInt16BE(length);
    return { payload, recovered: this.#add(sbn, nowMs, (block) => block.addSource(esi, flow, payload)) };
  }

  /** Takes a datagram from the FEC port. */
  repair(datagram: Buffer, nowMs: number): readonly RecoveredPacket[] {
    const packet = decodeRepairPacket(datagram, this.#options);
    if (!packet) {
      this.stats.malformedPackets++;
      return [];
    }
    this.stats.repairPackets++;
    return this.#add(packet.sbn, nowMs, (block) => block.addRepair(packet));
  }

  /** Gives up the blocks that are too old. `Infinity` gives up all. */
  expire(nowMs: number): void {
    const { holdMs, maxOctets = DEFAULT_MAX_OCTETS } = this.#options;
    for (const [sbn, block] of this.#blocks) {
      const overLimit = this.#blocks.size > MAX_BLOCKS || this.#octets > maxOctets;
      if (!overLimit && nowMs - block.openedAtMs <= holdMs) return;
      if (block.isDamaged) this.stats.unrepairedBlocks++;
      this.#octets -= block.octets;
      this.#blocks.delete(sbn);
    }
  }

  #add(sbn: number, nowMs: number, addTo: (block: ReceivedBlock) => boolean): RecoveredPacket[] {
    this.expire(nowMs);
    let block = this.#blocks.get(sbn);
    this.#octets -= block?.octets ?? 0;
    if (!block || !addTo(block)) {
      if (this.#blocks.delete(sbn)) this.stats.conflictingBlocks++;
      block = new ReceivedBlock(this.#options.symbolSize, nowMs);
      this.#blocks.set(sbn, block);
      addTo(block);
    }
    const recovered = block.recover();
    this.#octets += block.octets;
    if (recovered.length > 0) this.stats.repairedBlocks++;
    this.stats.recoveredPackets += recovered.length;
    this.expire(nowMs);
    return recovered;
  }
}
