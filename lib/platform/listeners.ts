import type { Logger } from "./log.js";

export type Listener<T = void> = (value: T) => unknown;

/** Callbacks, possibly async, whose failures are logged and never reach whoever notifies them. */
export class Listeners<T = void> {
  readonly #listeners = new Set<Listener<T>>();
  readonly #name: string;
  readonly #log: Logger;

  constructor(name: string, log: Logger) {
    this.#name = name;
    this.#log = log;
  }

  /** Returns the function that removes the listener. */
  add(listener: Listener<T>): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  notify(value: T): void {
    for (const listener of [...this.#listeners]) {
      new Promise((resolve) => resolve(listener(value))).catch((err: unknown) => {
        this.#log.warn({ on: this.#name, err }, "listener failed");
      });
    }
  }
}
