import { rtpSequence, sequenceDelta } from "../protocol/rtp/index.js";
import type { Path, ReceiverStats } from "./events.js";

export interface Arrival {
  readonly path: Path;
  /** When to give up the packets before this one. */
  readonly dueMs: number;
  /** Whether, if this is the stream's first packet, earlier ones may still come. */
  readonly mayFollowLoss: boolean;
}

interface Held {
  readonly packet: Buffer;
  readonly path: Path;
  dueMs: number;
}

/** A larger step is a new numbering, not a loss (RFC 3550 §A.1). */
const MAX_DROPOUT = 3000;
const MAX_HELD_PACKETS = 8192;
const MAX_SKIPPED = 4096;
/** So many late packets in a row mean that one stray packet carried the stream ahead of its sender. */
const MAX_LATE_RUN = 64;

/** Puts one SSRC's packets in order. Copies must have been removed. Indexes are sequence numbers that do not wrap. */
export class RtpStream {
  /** No later than the first time that `advance` has something to do. */
  deadlineMs = Infinity;
  heldOctets = 0;
  readonly #deliver: (packet: Buffer, path: Path) => void;
  readonly #stats: ReceiverStats;
  readonly #held = new Map<number, Held>();
  readonly #skipped = new Set<number>();
  /** The next index to deliver; before the start, the lowest that is held. */
  #next = 0;
  #first: number | undefined;
  #lateRun = 0;
  #isOnBearer = false;

  constructor(deliver: (packet: Buffer, path: Path) => void, stats: ReceiverStats) {
    this.#deliver = deliver;
    this.#stats = stats;
  }

  get isStarted(): boolean {
    return this.#first !== undefined;
  }

  /** Whether it has not started, although a bearer has got as far as it. Only repair can now bring earlier packets. */
  get awaitsRepair(): boolean {
    return !this.isStarted && this.#isOnBearer;
  }

  add(packet: Buffer, arrival: Arrival): void {
    this.#isOnBearer ||= arrival.path !== "unicast";
    if (!this.isStarted && this.#held.size === 0) this.#next = rtpSequence(packet);
    const index = this.#indexOf(packet);
    if (this.#held.has(index) || (this.isStarted && index < this.#next)) {
      if (this.#isLate(index) && ++this.#lateRun <= MAX_LATE_RUN) {
        this.#stats.dropped.late++;
        return;
      }
      // Another packet under a number that is taken: the sender has begun again.
      this.advance(Infinity);
      this.#first = undefined;
      this.#skipped.clear();
      return this.add(packet, arrival);
    }
    this.#lateRun = 0;
    if (this.isStarted && index === this.#next) {
      this.#deliver(packet, arrival.path);
      this.#next++;
      return this.#deliverRun();
    }
    this.#held.set(index, { packet: Buffer.from(packet), path: arrival.path, dueMs: arrival.dueMs });
    this.heldOctets += packet.length;
    this.deadlineMs = Math.min(this.deadlineMs, arrival.dueMs);
    this.#next = Math.min(this.#next, index);
    if (!arrival.mayFollowLoss && this.#held.size === 1) this.start();
    if (this.#held.size > MAX_HELD_PACKETS) this.advance(Infinity);
  }

  /** Notes a second copy: once the slower path has passed a gap too, there is less to wait for. */
  hasten(packet: Buffer, { path, dueMs }: Arrival): void {
    const held = this.#held.get(this.#indexOf(packet));
    if (!held) return;
    this.#isOnBearer ||= path !== "unicast";
    held.dueMs = Math.min(held.dueMs, dueMs);
    this.deadlineMs = Math.min(this.deadlineMs, dueMs);
  }

  /** Stops waiting for packets before the lowest that is held. */
  start(): void {
    if (this.isStarted || this.#held.size === 0) return;
    this.#first = this.#next;
    this.#deliverRun();
  }

  /** Waits for packets before the lowest that is held only until then. */
  startBy(dueMs: number): void {
    const lowest = this.#held.get(this.#next);
    if (!lowest) return;
    lowest.dueMs = Math.min(lowest.dueMs, dueMs);
    this.deadlineMs = Math.min(this.deadlineMs, dueMs);
  }

  /** Gives up every gap before a packet that is due. */
  advance(nowMs: number): void {
    if (nowMs < this.deadlineMs) return;
    const waiting = [...this.#held].sort(([a], [b]) => a - b);
    const due = waiting.findLastIndex(([, held]) => held.dueMs <= nowMs) + 1;
    if (due > 0) this.start();
    for (const [index] of waiting.slice(0, due)) {
      if (index > this.#next) this.#skipTo(index);
      this.#deliverRun();
    }
    this.deadlineMs = Infinity;
    for (const { dueMs } of this.#held.values()) this.deadlineMs = Math.min(this.deadlineMs, dueMs);
  }

  #indexOf(packet: Buffer): number {
    return this.#next + sequenceDelta(this.#next & 0xffff, rtpSequence(packet));
  }

  #isLate(index: number): boolean {
    const precedesStart =
      this.#first !== undefined && index < this.#first && this.#next - index <= MAX_DROPOUT;
    return precedesStart || this.#skipped.has(index);
  }

  #skipTo(index: number): void {
    if (index - this.#next <= MAX_DROPOUT) {
      this.#stats.lost += index - this.#next;
      for (let lost = this.#next; lost < index; lost++) this.#skipped.add(lost);
    }
    for (const oldest of this.#skipped) {
      if (this.#skipped.size <= MAX_SKIPPED) break;
      this.#skipped.delete(oldest);
    }
    this.#next = index;
  }

  #deliverRun(): void {
    for (let held = this.#held.get(this.#next); held; held = this.#held.get(this.#next)) {
      this.#held.delete(this.#next++);
      this.heldOctets -= held.packet.length;
      this.#deliver(held.packet, held.path);
    }
    if (this.#held.size === 0) this.deadlineMs = Infinity;
  }
}
