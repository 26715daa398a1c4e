/** Which of the most recent indexes have been seen (RFC 3711 §3.3.2). It starts wherever the first is. */
export class ReplayWindow {
  readonly #size: number;
  readonly #seen: Uint8Array;
  #highest = -1;

  constructor(size: number) {
    this.#size = size;
    this.#seen = new Uint8Array(Math.ceil(size / 8));
  }

  isFresh(index: number): boolean {
    if (index > this.#highest) return true;
    if (this.#highest - index >= this.#size) return false;
    const slot = index % this.#size;
    return ((this.#seen[slot >> 3] ?? 0) & (1 << (slot & 7))) === 0;
  }

  /** Only for a fresh index whose packet was authenticated. */
  accept(index: number): void {
    if (index - this.#highest >= this.#size) this.#seen.fill(0);
    else for (let skipped = this.#highest + 1; skipped < index; skipped++) this.#mark(skipped, false);
    this.#highest = Math.max(this.#highest, index);
    this.#mark(index, true);
  }

  #mark(index: number, seen: boolean): void {
    const slot = index % this.#size;
    const [octet, bit] = [this.#seen[slot >> 3] ?? 0, 1 << (slot & 7)];
    this.#seen[slot >> 3] = seen ? octet | bit : octet & ~bit;
  }
}

/**
 * The windows of many streams. When full it forgets the stream that has been silent longest; only
 * authenticated packets make streams, so nobody without the key can push one out.
 */
export class ReplayWindows {
  readonly #windows = new Map<number, ReplayWindow>();
  readonly #capacity: number;
  readonly #windowSize: number;

  constructor({ capacity, windowSize }: { capacity: number; windowSize: number }) {
    this.#capacity = capacity;
    this.#windowSize = windowSize;
  }

  isFresh(stream: number, index: number): boolean {
    return this.#windows.get(stream)?.isFresh(index) ?? true;
  }

  accept(stream: number, index: number): void {
    const window = this.#windows.get(stream) ?? new ReplayWindow(this.#windowSize);
    window.accept(index);
    this.#windows.delete(stream);
    this.#windows.set(stream, window);
    if (this.#windows.size > this.#capacity) {
      const [oldest = stream] = this.#windows.keys();
      this.#windows.delete(oldest);
    }
  }

  forget(stream: number): void {
    this.#windows.delete(stream);
  }
}
