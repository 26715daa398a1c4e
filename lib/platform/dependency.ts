import { backoffMs, pause } from "./backoff.js";
import { messageOf } from "../protocol/errors.js";
import { type Listener, Listeners } from "./listeners.js";
import type { Logger } from "./log.js";

const RETRY = { initialMs: 50, maxMs: 400 };

/** A server that we stay connected to for as long as we run, however often it goes away. */
export abstract class Dependency {
  readonly #name: string;
  readonly #log: Logger;
  readonly #up: Listeners;
  readonly #down: Listeners;
  readonly #closing = new AbortController();
  #running: Promise<void> | undefined;
  #connected = false;
  #failure = "";

  constructor(name: string, log: Logger) {
    this.#name = name;
    this.#log = log;
    this.#up = new Listeners(`${name} connect`, log);
    this.#down = new Listeners(`${name} disconnect`, log);
  }

  get connected(): boolean {
    return this.#connected;
  }

  /** Why it is not connected. */
  get failure(): string {
    return this.#connected ? "" : this.#failure || "not connected yet";
  }

  /** Called on every connection, the first included. Returns the function that stops this. */
  onReconnect(listener: Listener): () => void {
    return this.#up.add(listener);
  }

  onDisconnect(listener: Listener): () => void {
    return this.#down.add(listener);
  }

  /** Starts connecting, and returns at once. */
  open(): void {
    this.#running ??= this.#keepConnected();
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#running;
  }

  /** Holds one connection: calls `established` once it is usable, and ends when it breaks or `closing` aborts. */
  protected abstract hold(established: () => void, closing: AbortSignal): Promise<void>;

  async #keepConnected(): Promise<void> {
    const { signal } = this.#closing;
    const dependency = this.#name;
    for (let attempt = 0; !signal.aborted; attempt++) {
      let failure = "the connection closed";
      try {
        await this.hold(() => {
          attempt = 0;
          this.#connected = true;
          this.#failure = "";
          this.#log.info({ dependency }, "connected");
          this.#up.notify();
        }, signal);
      } catch (error) {
        // Node reports a refusal on each of a name's addresses as one error without a message.
        failure = messageOf(error instanceof AggregateError ? error.errors[0] : error);
      }
      const wasConnected = this.#connected;
      this.#connected = false;
      if (signal.aborted) return;
      if (failure !== this.#failure) this.#log.warn({ dependency, failure }, "not connected; retrying");
      this.#failure = failure;
      if (wasConnected) this.#down.notify();
      await pause(backoffMs(attempt, RETRY), signal);
    }
  }
}
