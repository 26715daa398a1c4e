import { expect, test } from "vitest";
import { ReadPace } from "./read-pace.js";

/** The pause after each tenth of a second at these packet rates. */
function pauses(rates: number[], maxPauseMs = 5) {
  const pace = new ReadPace({ abovePps: 5000, minPauseMs: 1, maxPauseMs }, 0);
  const seen = rates.map((pps, index) => {
    pace.record(pps / 10, 100 * (index + 1));
    return pace.coalescing ? pace.pauseMs : 0;
  });
  return { pace, seen };
}

test("polling starts at its rate, and ends at half of it", () => {
  expect(pauses([4990, 5000, 2500, 2490]).seen).toEqual([0, 1, 1, 0]);
});

test("the pause grows step by step with the load up to its limit, and falls with it at once", () => {
  expect(pauses([...Array(5).fill(300_000), 105_000, 60_000]).seen).toEqual([2, 3, 4, 5, 5, 3, 1]);
  expect(pauses([300_000, 300_000], 1).seen).toEqual([1, 1]);
});

test("a crowded socket halves the pause", () => {
  const { pace } = pauses(Array(4).fill(300_000));
  expect([1, 2, 3].map(() => (pace.crowded(), pace.pauseMs))).toEqual([2, 1, 1]);
});
