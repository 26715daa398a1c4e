import type { Receiver } from "./receiver.js";

/** Calls a receiver's `advance` when it is due, by the clock of `performance.now()`. */
export class ReceiverAlarm {
  readonly #receiver: Receiver;
  #timer: NodeJS.Timeout | undefined;
  #atMs = Infinity;
  #isClosed = false;

  constructor(receiver: Receiver) {
    this.#receiver = receiver;
  }

  /** Call after giving the receiver anything. */
  update(): void {
    const { deadlineMs } = this.#receiver;
    if (this.#isClosed || deadlineMs >= this.#atMs) return;
    clearTimeout(this.#timer);
    this.#atMs = deadlineMs;
    const delayMs = Math.min(Math.max(1, Math.ceil(deadlineMs - performance.now())), 60_000);
    // After a stall, timers run before sockets are read. The immediate lets in what waits there first.
    this.#timer = setTimeout(() => setImmediate(() => this.#ring()), delayMs);
  }

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#timer);
  }

  #ring(): void {
    if (this.#isClosed) return;
    // Only as far as the deadline that was set: after a stall, the later ones then each get a turn of reading too.
    const nowMs = Math.min(performance.now(), this.#atMs + 50);
    this.#atMs = Infinity;
    this.#receiver.advance(nowMs);
    this.update();
  }
}
