import { setTimeout } from "node:timers/promises";

export interface Backoff {
  readonly initialMs: number;
  readonly maxMs: number;
}

/** The wait before retry `attempt`, counted from 0. It doubles, less up to half so that replicas spread out. */
export function backoffMs(attempt: number, { initialMs, maxMs }: Backoff): number {
  return Math.min(maxMs, initialMs * 2 ** attempt) * (1 - Math.random() / 2);
}

/** Waits, or returns early once `signal` aborts. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(ms, undefined, { signal }).catch(() => {});
}
