import { MbmsError, messageOf } from "../protocol/errors.js";
import type { Logger } from "./log.js";

export interface Job {
  /** Runs now, or once more straight after the run in progress. */
  trigger(): void;
  /** Waits for the run in progress. None follows. */
  close(): Promise<void>;
}

export interface JobOptions {
  readonly name: string;
  /** From the end of one run to the start of the next. */
  readonly intervalMs: number;
  readonly log: Logger;
  readonly run: () => Promise<void> | void;
}

/** Runs a task now and then periodically, never twice at a time. A failure that repeats is logged once. */
export function startJob({ name, intervalMs, log, run }: JobOptions): Job {
  let timer: NodeJS.Timeout | undefined;
  let running: Promise<void> | undefined;
  let wanted = false;
  let closed = false;
  let lastFailure: string | undefined;

  async function attempt(): Promise<void> {
    wanted = false;
    try {
      if (!closed) await run();
      lastFailure = undefined;
    } catch (err) {
      // The bus and the store log their own outages, with the cause.
      const level = err instanceof MbmsError && err.message.startsWith("no connection to") ? "debug" : "warn";
      if (messageOf(err) !== lastFailure && !closed) log[level]({ job: name, err }, "periodic job failed");
      lastFailure = messageOf(err);
    }
  }

  function trigger(): void {
    wanted = true;
    if (closed || running) return;
    clearTimeout(timer);
    running = Promise.resolve()
      .then(attempt)
      .then(() => {
        running = undefined;
        if (wanted) trigger();
        else if (!closed) timer = setTimeout(trigger, intervalMs);
      });
  }

  trigger();
  return {
    trigger,
    async close() {
      closed = true;
      clearTimeout(timer);
      await running;
    },
  };
}
