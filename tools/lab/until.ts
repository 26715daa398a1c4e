import { setTimeout as sleep } from "node:timers/promises";
import { MbmsError } from "../../lib/protocol/errors.js";

export interface WaitOptions {
  readonly timeoutMs?: number | undefined;
  readonly intervalMs?: number;
  readonly signal?: AbortSignal | undefined;
}

type Condition = () => boolean | Promise<boolean>;

const DEFAULT_TIMEOUT_MS = 20_000;

/** Polls until the condition holds or time runs out, and says which. Throws if `signal` aborts. */
export async function holdsWithin(condition: Condition, options: WaitOptions = {}): Promise<boolean> {
  const deadlineMs = performance.now() + (options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
  while (!(await condition())) {
    if (performance.now() > deadlineMs) return false;
    await sleep(options.intervalMs ?? 10, undefined, { signal: options.signal });
  }
  return true;
}

/** `what` completes "gave up waiting for", and is asked only then, so it can give the last state seen. */
export async function until(condition: Condition, what: () => string, options?: WaitOptions): Promise<void> {
  if (!(await holdsWithin(condition, options)))
    throw new MbmsError("LAB_TIMEOUT", `gave up waiting for ${what()}`);
}
