/** Runs `run` on every item, `size` at a time. A failure stops nothing; the first is thrown at the end. */
export async function inBatches<T>(
  items: readonly T[],
  size: number,
  run: (item: T) => Promise<void>,
): Promise<void> {
  let failure: PromiseRejectedResult | undefined;
  for (let start = 0; start < items.length; start += size) {
    const results = await Promise.allSettled(items.slice(start, start + size).map(run));
    failure ??= results.find((result) => result.status === "rejected");
  }
  if (failure) throw failure.reason;
}
