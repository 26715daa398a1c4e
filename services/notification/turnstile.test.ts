import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { Turnstile } from "./turnstile.js";

test("tasks start in order, never more than the width at once, and a failure frees its place", async () => {
  const turnstile = new Turnstile(3);
  const numbers = Array.from({ length: 20 }, (_, index) => index);
  const started: number[] = [];
  let running = 0;
  let most = 0;
  const task = async (number: number): Promise<void> => {
    started.push(number);
    most = Math.max(most, ++running);
    await setImmediate();
    running--;
    if (number % 2 === 1) throw new Error("odd");
  };
  const results = await Promise.allSettled(numbers.map((number) => turnstile.pass(() => task(number))));
  expect([started, most]).toEqual([numbers, 3]);
  expect(results.filter(({ status }) => status === "rejected")).toHaveLength(10);
});
