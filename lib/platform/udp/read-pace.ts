/** The span over which the packet rate is judged: long enough that one keyframe is not taken for load. */
const WINDOW_MS = 100;
/** Segmented sends show as one datagram in a capture on this host, so they wait for ten times the load. */
const HEAVY_FACTOR = 10;

/** Decides when to poll on a timer. Waking for each packet is quickest, but costs more than the packet. */
export class ReadPace {
  coalescing = false;
  heavy = false;
  readonly #abovePps: number;
  #windowStartMs: number;
  #packets = 0;

  constructor(abovePps: number, nowMs: number) {
    this.#abovePps = abovePps;
    this.#windowStartMs = nowMs;
  }

  record(packets: number, nowMs: number): void {
    this.#packets += packets;
    const elapsedMs = nowMs - this.#windowStartMs;
    if (elapsedMs < WINDOW_MS) return;
    const pps = (this.#packets * 1000) / elapsedMs;
    this.coalescing = pps >= (this.coalescing ? this.#abovePps / 2 : this.#abovePps);
    this.heavy = pps >= this.#abovePps * HEAVY_FACTOR;
    this.#windowStartMs = nowMs;
    this.#packets = 0;
  }
}
