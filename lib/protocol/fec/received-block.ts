import { ENTRY_HEADER_OCTETS, entrySymbols, type RepairPacket, writeEntry } from "./framing.js";
import { codeFor } from "./raptor/code.js";
import { generate, MAX_SURPLUS_SYMBOLS } from "./raptor/raptor.js";
import { finish, solve } from "./raptor/schedule.js";

export interface RecoveredPacket {
  readonly flow: number;
  readonly payload: Buffer;
}

/** Symbols with consecutive ESIs: one source entry, or the contents of one repair packet. */
interface Run {
  readonly esi: number;
  readonly symbols: Buffer;
}

/** Each try has at least one more symbol, so honest ones all but never need this many. */
const MAX_TRIES = 40;
/** What a run costs beyond its symbols. */
const RUN_OVERHEAD_OCTETS = 256;

/** What has arrived of one source block. */
export class ReceivedBlock {
  readonly openedAtMs: number;
  /** Memory held. It grows with what arrives, never with what a header claims. */
  octets = 0;
  /** `whole` and `repaired` have every source packet; `corrupt` gave up. None of the three holds symbols. */
  state: "open" | "whole" | "repaired" | "corrupt" = "open";
  readonly #symbolSize: number;
  readonly #entries = new Map<number, Run>();
  readonly #repairs = new Map<number, Run>();
  /** K, which only repair packets tell. */
  #sourceSymbols: number | undefined;
  #entrySymbols = 0;
  #entriesEnd = 0;
  #repairSymbols = 0;
  #tries = 0;
  #symbolsAtLastTry = 0;

  constructor(symbolSize: number, nowMs: number) {
    this.#symbolSize = symbolSize;
    this.openedAtMs = nowMs;
  }

  /** Whether a source packet is known to be missing. */
  get isDamaged(): boolean {
    if (this.state !== "open") return this.state === "corrupt";
    return this.#entrySymbols < (this.#sourceSymbols ?? this.#entriesEnd);
  }

  /** False if the packet contradicts what the block holds. */
  addSource(esi: number, flow: number, payload: Buffer): boolean {
    if (this.state !== "open") return true;
    const count = entrySymbols(payload.length, this.#symbolSize);
    if (esi + count > (this.#sourceSymbols ?? Infinity)) return false;
    const symbols = Buffer.allocUnsafe(count * this.#symbolSize);
    writeEntry(symbols, 0, this.#symbolSize, flow, payload, 0, payload.length);
    const held = this.#entries.get(esi);
    if (held) return held.symbols.equals(symbols);
    this.#hold(this.#entries, { esi, symbols });
    this.#entrySymbols += count;
    this.#entriesEnd = Math.max(this.#entriesEnd, esi + count);
    return this.#entrySymbols <= this.#entriesEnd;
  }

  /** False if the packet contradicts what the block holds. */
  addRepair({ esi, sourceSymbols, symbols }: RepairPacket): boolean {
    if (this.state !== "open") return true;
    if (sourceSymbols !== (this.#sourceSymbols ?? sourceSymbols) || sourceSymbols < this.#entriesEnd)
      return false;
    this.#sourceSymbols = sourceSymbols;
    const held = this.#repairs.get(esi);
    if (held) return held.symbols.equals(symbols);
    const room = sourceSymbols + MAX_SURPLUS_SYMBOLS - this.#entrySymbols - this.#repairSymbols;
    if (room <= 0) return true;
    const kept = Buffer.from(symbols.subarray(0, room * this.#symbolSize));
    this.#hold(this.#repairs, { esi, symbols: kept });
    this.#repairSymbols += kept.length / this.#symbolSize;
    return true;
  }

  /** The missing source packets, the first time that what has arrived determines them. */
  recover(): RecoveredPacket[] {
    const k = this.#sourceSymbols;
    if (this.state !== "open" || k === undefined) return [];
    if (this.#entrySymbols === k) return this.#settle("whole", []);
    const symbols = this.#entrySymbols + this.#repairSymbols;
    if (symbols < k || symbols === this.#symbolsAtLastTry) return [];
    this.#symbolsAtLastTry = symbols;
    if (++this.#tries > MAX_TRIES) return this.#settle("corrupt", []);

    const runs = [...this.#entries.values(), ...this.#repairs.values()];
    const esis: number[] = [];
    for (const run of runs) {
      for (let i = 0; i < run.symbols.length / this.#symbolSize; i++) esis.push(run.esi + i);
    }
    const schedule = finish(solve(codeFor(k), esis));
    if (!schedule) return [];
    const missing = this.#missingEsis(k);
    const known = Buffer.concat(runs.map((run) => run.symbols));
    const packets = this.#readEntries(missing, generate(schedule, known, this.#symbolSize, missing));
    return packets ? this.#settle("repaired", packets) : this.#settle("corrupt", []);
  }

  #missingEsis(k: number): number[] {
    const missing: number[] = [];
    for (let esi = 0; esi < k; ) {
      const entry = this.#entries.get(esi);
      if (entry) esi += entry.symbols.length / this.#symbolSize;
      else missing.push(esi++);
    }
    return missing;
  }

  /** Splits rebuilt symbols into entries. Nothing, unless each fits its gap and is padded with zeros. */
  #readEntries(esis: readonly number[], symbols: Buffer): RecoveredPacket[] | undefined {
    const packets: RecoveredPacket[] = [];
    for (let i = 0; i < esis.length; ) {
      const rest = symbols.subarray(i * this.#symbolSize);
      if (rest.every((octet) => octet === 0)) break;
      if (rest.length < ENTRY_HEADER_OCTETS) return undefined;
      const length = rest.readUInt16BE(1);
      const count = entrySymbols(length, this.#symbolSize);
      const end = ENTRY_HEADER_OCTETS + length;
      if (esis[i + count - 1] !== (esis[i] ?? 0) + count - 1) return undefined;
      if (rest.subarray(end, count * this.#symbolSize).some((octet) => octet !== 0)) return undefined;
      packets.push({ flow: rest.readUInt8(0), payload: rest.subarray(ENTRY_HEADER_OCTETS, end) });
      i += count;
    }
    return packets;
  }

  #hold(runs: Map<number, Run>, run: Run): void {
    runs.set(run.esi, run);
    this.octets += run.symbols.length + RUN_OVERHEAD_OCTETS;
  }

  #settle(state: ReceivedBlock["state"], packets: RecoveredPacket[]): RecoveredPacket[] {
    this.state = state;
    this.#entries.clear();
    this.#repairs.clear();
    this.octets = 0;
    return packets;
  }
}
