/** A token bucket in octets. A packet may take it below zero, so no packet is too large to pass. */
export class TokenBucket {
  readonly #octetsPerMs: number;
  readonly #depthOctets: number;
  #octets: number;
  #atMs = 0;

  constructor(rateBps: number, depthOctets: number) {
    this.#octetsPerMs = rateBps / 8000;
    this.#depthOctets = depthOctets;
    this.#octets = depthOctets;
  }

  level(nowMs: number): number {
    if (nowMs > this.#atMs) {
      this.#octets = Math.min(this.#depthOctets, this.#octets + (nowMs - this.#atMs) * this.#octetsPerMs);
      this.#atMs = nowMs;
    }
    return this.#octets;
  }

  take(octets: number): void {
    this.#octets -= octets;
  }

  /** When the level will be above `octets`. */
  reachesAtMs(octets: number): number {
    return this.#atMs + (octets + 1 - this.#octets) / this.#octetsPerMs;
  }
}
