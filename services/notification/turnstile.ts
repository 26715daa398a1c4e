/**
 * Lets a few tasks run at a time, in order. A change in a large group brings thousands of requests at
 * once; started together they would queue inside Redis and NATS until their deadlines pass. The SIP
 * endpoint's limit on pending requests bounds the queue here.
 */
export class Turnstile {
  readonly #waiting = new Set<() => void>();
  #free: number;

  constructor(width: number) {
    this.#free = width;
  }

  async pass<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiting.add(resolve));
    try {
      return await task();
    } finally {
      // After sockets have been read, so that tasks which fail at once do not hold the event loop.
      setImmediate(() => this.#admitNext());
    }
  }

  #admitNext(): void {
    const [next] = this.#waiting;
    if (!next) return void this.#free++;
    this.#waiting.delete(next);
    next();
  }
}
