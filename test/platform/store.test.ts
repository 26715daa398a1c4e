import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { LeaderLock } from "../../lib/platform/store/leader-lock.js";
import { defineScript } from "../../lib/platform/store/script.js";
import { type Cluster, type LabContext, startCluster } from "../../tools/lab/cluster/cluster.js";
import { ask } from "../../tools/lab/cluster/infrastructure.js";

let cluster: Cluster;
let context: LabContext<undefined>;
const lost = vi.fn();

beforeAll(async () => {
  cluster = await startCluster({ services: [] });
  context = await cluster.context("bearer");
  context.store.onDataLoss(lost);
});
afterAll(() => cluster.close());

test("scripts carry bytes unharmed, also after Redis forgot them", async () => {
  const echo = defineScript("return {ARGV[1], 7, false}");
  const bytes = Buffer.of(0, 255, 0xc3, 13, 10);
  expect(await context.store.run(echo, [], [bytes])).toEqual([bytes, 7, null]);
  await ask(cluster.redis[0], ["SCRIPT", "FLUSH"]);
  expect(await context.store.run(echo, [], [bytes])).toEqual([bytes, 7, null]);
});

test("a script's refusal becomes its MbmsError", async () => {
  const refuse = defineScript('return redis.error_reply("POOL_EXHAUSTED none is left")');
  await expect(context.store.run(refuse, [])).rejects.toMatchObject({
    reason: "POOL_EXHAUSTED",
    message: "none is left",
  });
});

test("text in a key cannot pass for another key", () => {
  expect(context.store.key("user", "sip:a*%3a")).toBe("mcxcast:user:sip%3aa%2a%253a");
});

test("a frozen Redis times out, then fails at once, then returns with nothing lost", async () => {
  const { store } = context;
  cluster.redis[0].freeze();
  await expect(store.get("a")).rejects.toMatchObject({
    reason: expect.stringMatching(/^STORE_(TIMEOUT|UNAV)/),
  });
  await expect.poll(() => store.connected).toBe(false);
  await expect(store.get("a")).rejects.toMatchObject({ reason: "STORE_UNAVAILABLE" });
  cluster.redis[0].thaw();
  await expect.poll(() => store.connected).toBe(true);
  expect(lost).not.toHaveBeenCalled();
});

test.each([
  ["flushed", () => ask(cluster.redis[0], ["FLUSHALL"])],
  ["restarted with its data", () => cluster.redis[0].restart()],
  ["restarted empty", () => cluster.redis[0].wipe()],
])("tells of a Redis that was %s", async (_, harm) => {
  lost.mockClear();
  await harm();
  await expect.poll(() => lost).toHaveBeenCalledOnce();
});

test("one replica leads, also over data loss, and its successor has a higher epoch", async () => {
  const replicas = [await cluster.context("bearer"), await cluster.context("bearer")];
  const locks = replicas.map((replica) => new LeaderLock(replica, "test", { ttlMs: 1500 }));
  const leaders = () => locks.filter((lock) => lock.epoch !== undefined);
  let most = 0;
  for (const lock of locks) lock.onChange(() => (most = Math.max(most, leaders().length)));
  const stored = async () => (await context.store.get(locks[0].key))?.toString();
  await expect.poll(leaders).toHaveLength(1);

  await ask(cluster.redis[0], ["FLUSHALL"]);
  await expect.poll(async () => (await stored()) === (leaders()[0]?.token ?? "none")).toBe(true);
  const [leader] = leaders();
  const { epoch } = leader;
  await replicas[locks.indexOf(leader)].stop();
  await expect.poll(() => locks.find((lock) => lock !== leader).epoch).toBeGreaterThan(epoch);
  expect(most).toBe(1);

  await cluster.redis[0].kill();
  await expect.poll(leaders).toHaveLength(0);
});
