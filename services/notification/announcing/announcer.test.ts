import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { silentLogger } from "../../../lib/platform/log.js";
import type { ServedUser } from "../roster/roster.js";
import { Announcer } from "./announcer.js";
import type { Outcome } from "./courier.js";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function announce(count: number, answer: (id: string) => Promise<Outcome> | Outcome) {
  const users = new Map(
    Array.from({ length: count }, (_, index) => [`${index}`, { id: `${index}` } as ServedUser]),
  );
  const owed = new Set(users.keys());
  const sent: { id: string; atMs: number }[] = [];
  const role = { isLeader: true };
  const startMs = performance.now();
  new Announcer({
    users,
    stepsFor: ({ id }) => (owed.has(id) ? [{ kind: "cancellation", bearers: [] }] : []),
    courier: {
      building: 0,
      deliver: async ({ id }) => {
        sent.push({ id, atMs: performance.now() - startMs });
        const outcome = await answer(id);
        if (outcome.result === "confirmed") owed.delete(id);
        return outcome;
      },
    },
    mayAct: () => role.isLeader,
    pacing: { perSecond: 200, maxPending: 500, firstRetry: 2000, maxRetry: 16_000 },
    onOutcome: () => {},
    log: silentLogger,
  }).review(users.keys());
  return { sent, role };
}

test("5,000 users get one message each, at the set rate and without bursts", async () => {
  const { sent } = announce(5000, () => ({ result: "confirmed" }));
  await vi.advanceTimersByTimeAsync(25_100);
  expect(new Set(sent.map(({ id }) => id)).size).toBe(5000);
  expect(sent).toHaveLength(5000);
  const shortestMs = Math.min(...sent.slice(30).map(({ atMs }, index) => atMs - sent[index].atMs));
  expect(shortestMs).toBeGreaterThanOrEqual(100);
});

test("a core that does not answer is sent no more than may be pending", async () => {
  const { sent } = announce(5000, () => new Promise(() => {}));
  await vi.advanceTimersByTimeAsync(10_000);
  expect(sent).toHaveLength(500);
});

test("a user who cannot be reached is tried ever more rarely, and holds up nobody", async () => {
  const { sent } = announce(3, (id) => ({ result: id === "0" ? "unreachable" : "confirmed" }));
  await vi.advanceTimersByTimeAsync(60_000);
  expect(sent.slice(0, 3).map(({ id, atMs }) => [id, atMs < 100])).toEqual([
    ["0", true],
    ["1", true],
    ["2", true],
  ]);
  expect(sent.length - 2).toBeGreaterThanOrEqual(5);
  expect(sent.length - 2).toBeLessThanOrEqual(10);
});

test("Retry-After from the core pauses everyone", async () => {
  const { sent } = announce(100, (id) =>
    id === "20" ? { result: "unreachable", pauseMs: 5000 } : { result: "confirmed" },
  );
  await vi.advanceTimersByTimeAsync(4900);
  expect(sent.length).toBeLessThan(25);
  await vi.advanceTimersByTimeAsync(1000);
  expect(sent.length).toBeGreaterThan(100);
});

test("a replica that loses the lock sends nothing more", async () => {
  const { sent, role } = announce(1000, () => ({ result: "confirmed" }));
  await vi.advanceTimersByTimeAsync(1000);
  role.isLeader = false;
  const count = sent.length;
  await vi.advanceTimersByTimeAsync(5000);
  expect([sent.length, count > 100]).toEqual([count, true]);
});
