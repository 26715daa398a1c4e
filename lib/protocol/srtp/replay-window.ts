/** RFC 3711 §3.3.2 asks for 64 or more. Senders that share a counter between SSRCs leave gaps. */
export const REPLAY_WINDOW_SIZE = 1024;

/** Which of the most recent indexes have been seen. It starts wherever the first packet is. */
export class ReplayWindow {
  readonly #seen = new Uint8Array(REPLAY_WINDOW_SIZE / 8);
  #highest = -1;

  isFresh(index: number): boolean {
    if (index > this.#highest) return true;
    if (this.#highest - index >= REPLAY_WINDOW_SIZE) return false;
    const slot = index % REPLAY_WINDOW_SIZE;
    return ((this.#seen[slot >> 3] ?? 0) & (1 << (slot & 7))) === 0;
  }

  /** Only for a fresh index whose packet was authenticated. */
  accept(index: number): void {
    if (index - this.#highest >= REPLAY_WINDOW_SIZE) this.#seen.fill(0);
    else for (let skipped = this.#highest + 1; skipped < index; skipped++) this.#mark(skipped, false);
    this.#highest = Math.max(this.#highest, index);
    this.#mark(index, true);
  }

  #mark(index: number, seen: boolean): void {
    const slot = index % REPLAY_WINDOW_SIZE;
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

  constructor(capacity = 1024) {
    this.#capacity = capacity;
  }

  isFresh(stream: number, index: number): boolean {
    return this.#windows.get(stream)?.isFresh(index) ?? true;
  }

  accept(stream: number, index: number): void {
    const window = this.#windows.get(stream) ?? new ReplayWindow();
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
