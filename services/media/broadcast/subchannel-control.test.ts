import fc from "fast-check";
import { expect, test } from "vitest";
import { deadlineOf, initialState, step } from "./subchannel-control.js";

// The defaults of TS 24.581 clause 11, with T300 shortened.
const TIMERS = { conversation: 2000, mapRepeat: 500, unmapRepeat: 200, unmapLimit: 3 };

/** Runs a script of [time, input or "traffic"] with every timer in between, and lists "time effect". */
function run(script, { heard = true, flushMs = 0, lateMs = 0, timers = TIMERS } = {}) {
  const pending = [...script];
  const facts = { nowMs: 0, lastActivityMs: 0, heard, timers };
  const log = [];
  let state = initialState(facts);
  while (pending.length > 0 || deadlineOf(state) < Infinity) {
    pending.sort((a, b) => a[0] - b[0]);
    const dueMs = deadlineOf(state) + lateMs;
    const [atMs, input] = (pending[0]?.[0] ?? Infinity) <= dueMs ? pending.shift() : [dueMs, "timer"];
    facts.nowMs = atMs;
    if (input === "traffic") {
      facts.lastActivityMs = atMs;
      continue;
    }
    const result = step(state, input, facts);
    state = result.state;
    for (const effect of result.effects) {
      log.push(`${atMs} ${effect}`);
      if (effect === "flush") pending.push([atMs + flushMs, "flushed"]);
    }
  }
  return log;
}

const times = (log, effect) =>
  log.filter((line) => line.endsWith(` ${effect}`)).map((line) => parseInt(line));

test("10.2.2.2, 10.2.3.8: Map goes out at the grant and every T301", () => {
  expect(times(run([[10, "granted"]]), "sendMap")).toEqual([10, 510, 1010, 1510]);
});

test("10.2.3.7, 10.2.3.9, 10.2.3.10: silence ends in four Unmaps, T302 apart, then the release", () => {
  expect(run([[0, "granted"]]).slice(4)).toEqual([
    "2000 startUnicast",
    "2000 flush",
    "2000 sendUnmap",
    "2200 sendUnmap",
    "2400 sendUnmap",
    "2600 sendUnmap",
    "2600 release",
  ]);
});

test("C300 sets the number of repeats", () => {
  const log = run([[0, "granted"]], { timers: { ...TIMERS, unmapLimit: 1 } });
  expect(times(log, "sendUnmap")).toEqual([2000, 2200]);
});

test("10.2.3.7: silence with nobody on the bearer releases without Unmap", () => {
  const log = run([[0, "granted"]], { heard: false });
  expect([times(log, "sendUnmap"), times(log, "release")]).toEqual([[], [2000]]);
});

test("10.2.3.4, 10.2.3.5: traffic restarts T300", () => {
  expect(
    times(
      run([
        [0, "granted"],
        [1900, "traffic"],
      ]),
      "sendUnmap",
    )[0],
  ).toBe(3900);
});

test("traffic does not stop the Unmaps once they have begun", () => {
  const log = run([
    [0, "granted"],
    [2100, "traffic"],
    [2150, "allOnUnicast"],
  ]);
  expect(times(log, "sendUnmap")).toEqual([2000, 2200, 2400, 2600]);
  expect(Math.max(...times(log, "sendMap"))).toBe(1500);
});

test("10.2.3.11: when all listen to unicast, it is released without Unmap", () => {
  expect(
    run([
      [0, "granted"],
      [100, "allOnUnicast"],
    ]).slice(1),
  ).toEqual(["100 startUnicast", "100 flush", "100 release"]);
});

test.each([
  { name: "while mapped", script: [[100, "callReleased"]], unmaps: [130] },
  {
    name: "while flushing",
    script: [
      [90, "moveToUnicast"],
      [100, "callReleased"],
    ],
    unmaps: [120],
  },
  {
    name: "while unmapping",
    script: [
      [10, "moveToUnicast"],
      [100, "callReleased"],
    ],
    unmaps: [40, 100],
  },
])("10.2.3.12: a call released $name sends one last Unmap", ({ script, unmaps }) => {
  const log = run([[0, "granted"], ...script], { flushMs: 30 });
  expect([times(log, "sendUnmap"), times(log, "release")]).toEqual([unmaps, unmaps.slice(-1)]);
});

test("a move to unicast starts unicast, pages, flushes, and only then unmaps", () => {
  expect(
    run(
      [
        [0, "granted"],
        [100, "moveToUnicast"],
      ],
      { flushMs: 50 },
    ).slice(1, 5),
  ).toEqual(["100 startUnicast", "100 sendPaging", "100 flush", "150 sendUnmap"]);
});

test("a lost bearer is left in silence", () => {
  expect(
    run([
      [0, "granted"],
      [100, "bearerLost"],
    ]).slice(1),
  ).toEqual(["100 startUnicast", "100 release"]);
});

test("a conversation that never got a subchannel ends with its silence", () => {
  expect(run([[500, "traffic"]])).toEqual(["2500 release"]);
});

test("late timers do not make the Maps drift, nor a stall make them bunch", () => {
  expect(times(run([[0, "granted"]], { lateMs: 7 }), "sendMap")).toEqual([0, 507, 1007, 1507]);
  expect(times(run([[0, "granted"]], { lateMs: 400 }), "sendMap")).toEqual([0, 900, 1800]);
});

test("whatever happens, it is released once, last, and never maps after starting unicast", () => {
  const inputs = ["granted", "traffic", "moveToUnicast", "allOnUnicast", "callReleased", "bearerLost"];
  const script = fc.array(fc.tuple(fc.nat(5000), fc.constantFrom(...inputs)), { maxLength: 8 });
  fc.assert(
    fc.property(script, fc.boolean(), fc.nat(300), (events, heard, flushMs) => {
      const effects = run(events, { heard, flushMs }).map((line) => line.split(" ")[1]);
      expect(effects.indexOf("release")).toBe(effects.length - 1);
      if (!effects.includes("sendMap")) expect(effects).not.toContain("sendUnmap");
      else expect(effects.lastIndexOf("sendMap")).toBeLessThan(effects.indexOf("startUnicast"));
    }),
  );
});
