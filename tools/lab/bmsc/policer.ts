const BUCKET_MS = 100;
const MIN_BUCKET_OCTETS = 16_000;

/** How often `tick` must be called. */
export const POLICER_TICK_MS = 20;

/** How long the backlog of a stall may take to be read from the socket. */
const CATCH_UP_MS = 250;

/**
 * A token bucket over whole IP packets. Packets that arrived evenly while our own process was stalled
 * are read in one burst, which is no fault of the sender: the bucket is deepened by what the stall earned.
 */
export class Policer {
  readonly #octetsPerMs: number;
  readonly #depth: number;
  #tokens: number;
  #filledAtMs: number;
  #stallOctets = 0;
  #stalledAtMs = -Infinity;

  constructor(bitrateBps: number, nowMs: number) {
    this.#octetsPerMs = bitrateBps / 8000;
    this.#depth = Math.max(MIN_BUCKET_OCTETS, this.#octetsPerMs * BUCKET_MS);
    this.#tokens = this.#depth;
    this.#filledAtMs = nowMs;
  }

  tick(nowMs: number): void {
    const elapsedMs = nowMs - this.#filledAtMs;
    const earned = elapsedMs * this.#octetsPerMs;
    if (elapsedMs > 1.5 * POLICER_TICK_MS) {
      this.#stallOctets += earned;
      this.#stalledAtMs = nowMs;
    } else if (nowMs - this.#stalledAtMs > CATCH_UP_MS) this.#stallOctets = 0;
    this.#tokens = Math.min(this.#tokens + earned, this.#depth + this.#stallOctets);
    this.#filledAtMs = nowMs;
  }

  admit(octets: number, nowMs: number): boolean {
    this.tick(nowMs);
    if (octets > this.#tokens) return false;
    this.#tokens -= octets;
    return true;
  }
}
