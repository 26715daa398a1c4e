/**
 * Wraps `run` so that it never overlaps itself and each caller awaits a run that began after its call.
 * All who arrive during one run share the next.
 */
export function sharedRun(run: () => Promise<void>): () => Promise<void> {
  let running: Promise<unknown> = Promise.resolve();
  let waiting: Promise<void> | undefined;
  return () => {
    if (!waiting) {
      waiting = running.then(() => {
        waiting = undefined;
        return run();
      });
      running = Promise.allSettled([waiting]);
    }
    return waiting;
  };
}
