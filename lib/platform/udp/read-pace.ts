/** The span over which the packet rate is judged: long enough that one keyframe is not taken for load. */
const WINDOW_MS = 100;
/** Segmented sends show as one datagram in a capture on this host, so they wait for ten times the load. */
const HEAVY_FACTOR = 10;
/** The pause between rounds is a millisecond for each such multiple of the load at which polling starts. */
const FACTOR_PER_MS = 7;

interface PaceLimits {
  readonly abovePps: number;
  readonly minPauseMs: number;
  readonly maxPauseMs: number;
}

/**
 * Decides when to poll on a timer, and how often. Waking for each packet is quickest, but costs more than
 * the packet; and a visit to a socket costs as much as several packets, so a busier edge visits less often.
 */
export class ReadPace {
  coalescing = false;
  heavy = false;
  pauseMs: number;
  readonly #limits: PaceLimits;
  #windowStartMs: number;
  #packets = 0;

  constructor(limits: PaceLimits, nowMs: number) {
    this.#limits = limits;
    this.pauseMs = limits.minPauseMs;
    this.#windowStartMs = nowMs;
  }

  record(packets: number, nowMs: number): void {
    this.#packets += packets;
    const elapsedMs = nowMs - this.#windowStartMs;
    if (elapsedMs < WINDOW_MS) return;
    const { abovePps, minPauseMs, maxPauseMs } = this.#limits;
    const pps = (this.#packets * 1000) / elapsedMs;
    this.coalescing = pps >= (this.coalescing ? abovePps / 2 : abovePps);
    this.heavy = pps >= abovePps * HEAVY_FACTOR;
    const earnedMs = Math.floor(pps / (abovePps * FACTOR_PER_MS));
    this.pauseMs = Math.max(minPauseMs, Math.min(earnedMs, this.pauseMs + 1, maxPauseMs));
    this.#windowStartMs = nowMs;
    this.#packets = 0;
  }

  /** One socket had many packets waiting. A longer pause would gain little, and could overflow its buffer. */
  crowded(): void {
    this.pauseMs = Math.max(this.#limits.minPauseMs, this.pauseMs >> 1);
  }
}
