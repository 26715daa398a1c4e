import { MbmsError } from "../errors.js";
import { encodeRepairPacket, entrySymbols, writeEntry } from "./framing.js";
import type { FecPlan } from "./plan.js";
import { MIN_SOURCE_SYMBOLS } from "./raptor/code.js";
import { generate } from "./raptor/raptor.js";
import { encodingSchedule, type Sliced } from "./raptor/schedule.js";
import { type Repair, repairFor } from "./repair-count.js";
import { SHORT_BLOCK_PACKETS, trimRepair } from "./short-block.js";

export interface FecEncoderStats {
  sourcePackets: number;
  repairPackets: number;
  /** UDP payloads. */
  repairOctets: number;
  blocks: number;
  /** Protected like any other, but over the MTU with their trailer. */
  oversizedPackets: number;
  /** Left without some or all of their repair, because `work` did not keep up. */
  abandonedBlocks: number;
}

interface ClosedBlock {
  readonly storage: Buffer;
  readonly work: Sliced<Buffer[]>;
  packets?: Buffer[];
}

const MAX_CLOSED_BLOCKS = 16;
const MAX_SPARE_BUFFERS = 2;
const NO_PACKETS: readonly Buffer[] = [];

/**
 * Gathers one subchannel's packets into source blocks and makes their repair packets. Source packets leave at
 * once with the ID that `add` returns; all computation is left to `work`.
 */
export class FecEncoder {
  readonly stats: FecEncoderStats = {
    sourcePackets: 0,
    repairPackets: 0,
    repairOctets: 0,
    blocks: 0,
    oversizedPackets: 0,
    abandonedBlocks: 0,
  };
  readonly #plan: FecPlan;
  readonly #closed: ClosedBlock[] = [];
  readonly #spare: Buffer[] = [];
  /** The symbols of the open block's first packets. */
  readonly #sizes = new Uint16Array(SHORT_BLOCK_PACKETS);
  #open: Buffer | undefined;
  #packets = 0;
  #sbn: number;
  #symbols = 0;
  #largestSymbols = 0;
  #octets = 0;
  #deadlineMs = Infinity;

  /** A sender that may restart on the same subchannel picks `firstSbn` at random, so that blocks do not mix. */
  constructor(plan: FecPlan, firstSbn = 0) {
    this.#plan = plan;
    this.#sbn = firstSbn & 0xffff;
  }

  /** When `closeBlock` is due. Infinity while no block is open. */
  get deadlineMs(): number {
    return this.#deadlineMs;
  }

  /** Whether `work` has something to do. */
  get pending(): boolean {
    return this.#closed.length > 0;
  }

  /** Whether a packet of `length` octets, added now, would be the first of its block. */
  startsBlock(length: number, nowMs: number): boolean {
    const { symbolSize, maxSourceSymbols } = this.#plan;
    const overflows = this.#symbols + entrySymbols(length, symbolSize) > maxSourceSymbols;
    return this.#symbols === 0 || overflows || nowMs >= this.#deadlineMs;
  }

  /** Copies a UDP payload into the block, and returns the 32 bits to send after it: SBN, then ESI. */
  add(flow: number, buffer: Buffer, offset: number, length: number, nowMs: number): number {
    const { symbolSize, maxSourceSymbols, maxSourceOctets, blockMs } = this.#plan;
    const symbols = entrySymbols(length, symbolSize);
    if (symbols > maxSourceSymbols || length > 0xffff) {
      throw new MbmsError("FEC_PACKET_TOO_LARGE", `a packet of ${length} octets does not fit an FEC block`);
    }
    if (this.startsBlock(length, nowMs)) {
      this.closeBlock();
      this.#deadlineMs = nowMs + blockMs;
    }
    this.#open ??= this.#spare.pop() ?? Buffer.allocUnsafeSlow(maxSourceSymbols * symbolSize);
    const esi = this.#symbols;
    writeEntry(this.#open, esi * symbolSize, symbolSize, flow, buffer, offset, length);
    if (this.#packets < SHORT_BLOCK_PACKETS) this.#sizes[this.#packets] = symbols;
    this.#packets++;
    this.#symbols += symbols;
    this.#largestSymbols = Math.max(this.#largestSymbols, symbols);
    this.#octets += length;
    this.stats.sourcePackets++;
    if (length > maxSourceOctets) this.stats.oversizedPackets++;
    return ((this.#sbn << 16) | esi) >>> 0;
  }

  /** Ends the open block, if there is one, and queues it for `work`. */
  closeBlock(): void {
    const storage = this.#open;
    if (!storage) return;
    const { symbolSize } = this.#plan;
    // The code has no block under 4 symbols. Zero symbols fill it up, and decode as empty entries of flow 0.
    const symbols = Math.max(this.#symbols, MIN_SOURCE_SYMBOLS);
    const block = storage.subarray(0, symbols * symbolSize).fill(0, this.#symbols * symbolSize);
    const repair = this.#repairOfOpenBlock(symbols);
    if (this.#closed.length >= MAX_CLOSED_BLOCKS) {
      this.#retireOldest();
      this.stats.abandonedBlocks++;
    }
    this.#closed.push({ storage, work: repairPackets(this.#sbn, block, symbolSize, repair) });
    this.stats.blocks++;
    this.#sbn = (this.#sbn + 1) & 0xffff;
    this.#forgetOpenBlock();
  }

  /**
   * Does one slice of work: a phase of building a schedule, or the XORs of one block. Returns at most
   * `maxPackets` UDP payloads for the FEC port, which the caller may keep.
   */
  work(maxPackets = Infinity): readonly Buffer[] {
    const block = this.#closed[0];
    if (!block) return NO_PACKETS;
    if (!block.packets) {
      const step = block.work.next();
      if (!step.done) return NO_PACKETS;
      block.packets = step.value;
    }
    const packets = block.packets.splice(0, maxPackets);
    if (block.packets.length === 0) this.#retireOldest();
    this.stats.repairPackets += packets.length;
    for (const packet of packets) this.stats.repairOctets += packet.length;
    return packets;
  }

  /** Releases all memory, and with it any repair that `work` has not returned. */
  close(): void {
    this.#closed.length = 0;
    this.#spare.length = 0;
    this.#forgetOpenBlock();
  }

  #repairOfOpenBlock(symbols: number): Repair {
    const { loss, repairRatio, symbolSize } = this.#plan;
    const bound = repairFor(this.#plan, {
      symbols,
      largestSymbols: this.#largestSymbols,
      octets: this.#octets,
    });
    if (repairRatio > 0 || this.#packets > SHORT_BLOCK_PACKETS || symbols > this.#symbols) return bound;
    return trimRepair(bound, [...this.#sizes.subarray(0, this.#packets)], loss, symbolSize);
  }

  #retireOldest(): void {
    const block = this.#closed.shift();
    if (block && this.#spare.length < MAX_SPARE_BUFFERS) this.#spare.push(block.storage);
  }

  #forgetOpenBlock(): void {
    this.#open = undefined;
    this.#packets = 0;
    this.#symbols = 0;
    this.#largestSymbols = 0;
    this.#octets = 0;
    this.#deadlineMs = Infinity;
  }
}

function* repairPackets(sbn: number, block: Buffer, symbolSize: number, repair: Repair): Sliced<Buffer[]> {
  const sourceSymbols = block.length / symbolSize;
  const schedule = yield* encodingSchedule(sourceSymbols);
  const esis: number[] = [];
  for (let i = 0; i < repair.packets * repair.symbolsPerPacket; i++) esis.push(sourceSymbols + i);
  const all = generate(schedule, block, symbolSize, esis);
  const packets: Buffer[] = [];
  for (let first = 0; first < esis.length; first += repair.symbolsPerPacket) {
    const symbols = all.subarray(first * symbolSize, (first + repair.symbolsPerPacket) * symbolSize);
    packets.push(encodeRepairPacket({ sbn, esi: sourceSymbols + first, sourceSymbols, symbols }));
  }
  return packets;
}
