import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { startJob } from "./job.js";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

test("triggers during a run add one run after it, and none follows close", async () => {
  const run = vi.fn(() => new Promise((resolve) => setTimeout(resolve, 10)));
  const job = startJob({ name: "job", intervalMs: 100, log: {}, run });
  await vi.advanceTimersByTimeAsync(5);
  job.trigger();
  job.trigger();
  expect(run).toHaveBeenCalledTimes(1);
  await vi.advanceTimersByTimeAsync(110);
  expect(run).toHaveBeenCalledTimes(2);
  await vi.advanceTimersByTimeAsync(20);
  expect(run).toHaveBeenCalledTimes(3);
  await job.close();
  expect(vi.getTimerCount()).toBe(0);
});

test("a job goes on after failing, and logs the same failure once", async () => {
  const warn = vi.fn();
  const run = vi.fn(() => Promise.reject(new Error("no")));
  const job = startJob({ name: "job", intervalMs: 10, log: { warn }, run });
  await vi.advanceTimersByTimeAsync(35);
  await job.close();
  expect([run.mock.calls.length, warn.mock.calls.length]).toEqual([4, 1]);
});
