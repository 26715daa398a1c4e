export interface IndexBlock {
  readonly first: number;
  readonly count: number;
}

const COUNTER_BITS = 12;

/**
 * Hands out SRTCP indexes from blocks that are this edge's alone.
 *
 * Only the pair of SSRC and index must be unique, so every SSRC may run through the whole block, and a
 * block lasts as long as its busiest SSRC allows. SSRCs are hashed onto 4096 counters that are never
 * reset within a block. That bounds memory however many come and go, and an SSRC that returns goes on
 * where it left off. Two that share a counter merely see gaps.
 */
export class IndexBlocks {
  readonly #used = new Map<number, number>();
  #mostUsed = 0;
  #current: IndexBlock | undefined;
  #next: IndexBlock | undefined;
  #ceiling = 0;

  /** The end of the highest block. */
  get ceiling(): number {
    return this.#ceiling;
  }

  /** Whether every SSRC can still be given an index. */
  get ready(): boolean {
    return this.#next !== undefined || this.#mostUsed < (this.#current?.count ?? 0);
  }

  get wantsBlock(): boolean {
    return !this.#next && 2 * this.#mostUsed >= (this.#current?.count ?? 0);
  }

  take(ssrc: number): number | undefined {
    const counter = Math.imul(ssrc, 0x9e3779b1) >>> (32 - COUNTER_BITS);
    if ((this.#used.get(counter) ?? 0) >= (this.#current?.count ?? 0) && !this.#advance()) return undefined;
    const used = this.#used.get(counter) ?? 0;
    this.#used.set(counter, used + 1);
    this.#mostUsed = Math.max(this.#mostUsed, used + 1);
    return this.#current && this.#current.first + used;
  }

  /** Returns false for a block that is not above all earlier ones, which is never used. */
  add(block: IndexBlock, when: "now" | "next"): boolean {
    if (block.first < this.#ceiling || block.count < 1) return false;
    this.#ceiling = block.first + block.count;
    this.#next = block;
    if (when === "now" || !this.#current) this.#advance();
    return true;
  }

  #advance(): boolean {
    if (!this.#next) return false;
    this.#current = this.#next;
    this.#next = undefined;
    this.#used.clear();
    this.#mostUsed = 0;
    return true;
  }
}
