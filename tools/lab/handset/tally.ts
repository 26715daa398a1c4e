import { rtpSequence, rtpSsrc } from "../../../lib/protocol/rtp/index.js";
import type { Path } from "../../../lib/receiver/index.js";

/** What one handset got of a call's media, in packets. */
export interface Tally {
  /** Each packet that was passed on counts once, under the path that brought it first. */
  readonly unicast: number;
  readonly broadcast: number;
  readonly repaired: number;
  /** The numbers of those that were sent and not passed on. */
  readonly missing: readonly number[];
  /** Further arrivals on one path, or packets passed on twice. */
  readonly duplicates: number;
  /** Packets that arrived on both paths, as they do during a switch. */
  readonly overlap: number;
  readonly longestGapMs: number;
  /** Octets of UDP payload that arrived by unicast, and that unicast alone would have taken. */
  readonly unicastOctets: number;
  readonly deliveredOctets: number;
}

const RTP_HEADER_OCTETS = 12;
const FLAGS = { unicast: 1, broadcast: 2, delivered: 4 } as const;
const BOTH_PATHS = FLAGS.unicast | FLAGS.broadcast;

/** Numbers a call's packets from 0 as they are sent, so that handsets can tell which they lack. */
export class Ledger {
  readonly #octets: number[] = [];
  readonly #numbersBySsrc = new Map<number, Int32Array>();

  get count(): number {
    return this.#octets.length;
  }

  record(packet: Buffer): void {
    const numbers = this.#numbersBySsrc.get(rtpSsrc(packet)) ?? new Int32Array(2 ** 16).fill(-1);
    this.#numbersBySsrc.set(rtpSsrc(packet), numbers);
    numbers[rtpSequence(packet)] = this.#octets.push(packet.length) - 1;
  }

  /** -1 for what is not one of this call's packets. */
  numberOf(packet: Buffer): number {
    if (packet.length < RTP_HEADER_OCTETS) return -1;
    return this.#numbersBySsrc.get(rtpSsrc(packet))?.[rtpSequence(packet)] ?? -1;
  }

  octetsOf(number: number): number {
    return this.#octets[number] ?? 0;
  }
}

/** Counts at one handset. */
export class Counter {
  readonly #ledger: Ledger;
  readonly #delivered: Record<Path, number> = { unicast: 0, broadcast: 0, repair: 0 };
  #flags = new Uint8Array(1024);
  #duplicates = 0;
  #unicastOctets = 0;
  #deliveredOctets = 0;
  #lastAtMs: number | undefined;
  #longestGapMs = 0;

  constructor(ledger: Ledger) {
    this.#ledger = ledger;
  }

  arrived(path: "unicast" | "broadcast", datagram: Buffer): void {
    if (path === "unicast") this.#unicastOctets += datagram.length;
    this.#mark(this.#ledger.numberOf(datagram), FLAGS[path]);
  }

  delivered(path: Path, packet: Buffer, nowMs: number): void {
    const number = this.#ledger.numberOf(packet);
    if (!this.#mark(number, FLAGS.delivered)) return;
    this.#delivered[path]++;
    this.#deliveredOctets += this.#ledger.octetsOf(number);
    this.#longestGapMs = Math.max(this.#longestGapMs, nowMs - (this.#lastAtMs ?? nowMs));
    this.#lastAtMs = nowMs;
  }

  has(number: number): boolean {
    return ((this.#flags[number] ?? 0) & FLAGS.delivered) !== 0;
  }

  read(): Tally {
    const missing: number[] = [];
    for (let number = 0; number < this.#ledger.count; number++) if (!this.has(number)) missing.push(number);
    return {
      unicast: this.#delivered.unicast,
      broadcast: this.#delivered.broadcast,
      repaired: this.#delivered.repair,
      missing,
      duplicates: this.#duplicates,
      overlap: this.#flags.filter((flags) => (flags & BOTH_PATHS) === BOTH_PATHS).length,
      longestGapMs: this.#longestGapMs,
      unicastOctets: this.#unicastOctets,
      deliveredOctets: this.#deliveredOctets,
    };
  }

  /** Returns whether the flag is new for that packet. */
  #mark(number: number, flag: number): boolean {
    if (number < 0) return false;
    if (number >= this.#flags.length) {
      const grown = new Uint8Array(2 * number);
      grown.set(this.#flags);
      this.#flags = grown;
    }
    const before = this.#flags[number] ?? 0;
    this.#flags[number] = before | flag;
    if (before & flag) this.#duplicates++;
    return (before & flag) === 0;
  }
}
