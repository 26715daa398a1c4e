/** Settles as `work` does, or rejects with `late()` after `timeoutMs`. The work itself goes on. */
export function withDeadline<T>(work: Promise<T>, timeoutMs: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    // Timers run before sockets are read. If it was this process that stalled, the answer may be waiting.
    const timer = setTimeout(() => setImmediate(() => reject(late())), timeoutMs);
    void work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
