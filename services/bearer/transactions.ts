import { backoffMs, pause } from "../../lib/platform/backoff.js";
import { MbmsError } from "../../lib/protocol/errors.js";

/** Something in Redis that is changed by reading it, deciding, and writing if nobody else has. */
export interface Versioned<Draft> {
  read(): Promise<Draft>;
  /** False if another replica wrote first. */
  commit(draft: Draft): Promise<boolean>;
}

interface Queued<Draft> {
  /** Applies the change, and returns how to tell its caller once it is committed. */
  attempt(draft: Draft): () => void;
  fail(error: unknown): void;
}

const MAX_QUEUED = 4096;
const MAX_ATTEMPTS = 30;

/**
 * Optimistic transactions. Changes that arrive while one commit is under way share the next, so a
 * replica never races itself, and a stalled Redis costs each caller at most two timeouts.
 */
export class Transactions<Draft> {
  readonly #target: Versioned<Draft>;
  readonly #onIdle: (() => void) | undefined;
  #queue: Queued<Draft>[] = [];
  #running = false;

  constructor(target: Versioned<Draft>, onIdle?: () => void) {
    this.#target = target;
    this.#onIdle = onIdle;
  }

  /** `change` may run several times, each on a fresh draft. If it throws, it must have left the draft alone. */
  run<T>(change: (draft: Draft) => T): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#queue.length >= MAX_QUEUED) {
        throw new MbmsError("REQUEST_QUEUE_FULL", `${MAX_QUEUED} requests already wait for Redis`);
      }
      const fail: Queued<Draft>["fail"] = reject;
      const attempt = (draft: Draft): (() => void) => {
        try {
          const result = change(draft);
          return () => resolve(result);
        } catch (error) {
          return () => fail(error);
        }
      };
      this.#queue.push({ attempt, fail });
      if (!this.#running) void this.#drain();
    });
  }

  async #drain(): Promise<void> {
    this.#running = true;
    while (this.#queue.length > 0) {
      const batch = this.#queue;
      this.#queue = [];
      try {
        await this.#commit(batch);
      } catch (error) {
        for (const queued of batch) queued.fail(error);
      }
    }
    this.#running = false;
    this.#onIdle?.();
  }

  async #commit(batch: readonly Queued<Draft>[]): Promise<void> {
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const draft = await this.#target.read();
      const outcomes = batch.map((queued) => queued.attempt(draft));
      if (await this.#target.commit(draft)) return outcomes.forEach((tell) => tell());
      if (attempt > 0) await pause(backoffMs(attempt, { initialMs: 1, maxMs: 20 }));
    }
    throw new MbmsError("STORE_CONFLICT", "other replicas kept writing first: try again");
  }
}
