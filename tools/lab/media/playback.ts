import { setTimeout as sleep } from "node:timers/promises";
import type { TimedPayload } from "./programme.js";

/** After a stall the schedule slips instead of catching up: a burst would overrun the reserved rate. */
const MAX_LATE_MS = 40;

/** Hands over each payload when it is due. Returns early, without an error, once `signal` aborts. */
export async function play(
  payloads: Iterable<TimedPayload>,
  send: (timed: TimedPayload) => void,
  signal?: AbortSignal,
): Promise<void> {
  let startMs = performance.now();
  for (const timed of payloads) {
    const lateMs = performance.now() - startMs - timed.atMs;
    if (lateMs < 0) await sleep(-lateMs);
    else if (lateMs > MAX_LATE_MS) {
      // Leaving it a little early makes the next one wait, which lets the sockets be read.
      startMs += lateMs + 1;
      await sleep(0);
    }
    if (signal?.aborted) return;
    send(timed);
  }
}
