import { afterAll, beforeAll, expect, test } from "vitest";
import type { NotificationRecord } from "../../lib/api/generated/mcxcast/store/v1/notification.js";
import { Mirror } from "../../services/notification/roster/mirror.js";
import { newRecord, RECORD_FORMAT } from "../../services/notification/roster/records.js";
import { type Cluster, startCluster } from "../../tools/lab/cluster/cluster.js";

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ services: [] });
});
afterAll(() => cluster?.close());

const record = (text: string) => newRecord("u", { $case: "claim", value: text });

async function replica() {
  const { store } = await cluster.context("notification");
  const unreadable: string[] = [];
  const table = new Mirror<NotificationRecord>(store, RECORD_FORMAT, {
    changed: () => {},
    unreadable: (key) => unreadable.push(key),
    restored: () => Promise.resolve(),
  });
  const sync = () =>
    expect
      .poll(() =>
        table.sync().then(
          () => true,
          () => false,
        ),
      )
      .toBe(true);
  await sync();
  return { store, table, sync, unreadable, text: (key: string) => table.get(key)?.content?.value };
}

test("changes that race on two replicas both take effect", async () => {
  const [a, b] = [await replica(), await replica()];
  const append = ({ table, text }: typeof a) =>
    table.transact(() => [{ key: "race", value: record(`${text("race") ?? ""}x`) }]);
  await Promise.all([a, b, a, b, a, b].map(append));
  await a.sync();
  expect(a.text("race")).toBe("xxxxxx");
});

test("a write that a frozen Redis runs late does not undo a later one", async () => {
  const [a, b] = [await replica(), await replica()];
  cluster.redis[0].freeze();
  await a.table.put("late", record("listening"));
  await expect(a.table.sync()).rejects.toThrow();
  await a.table.put("late", undefined);
  cluster.redis[0].thaw();
  await a.sync();
  await b.sync();
  expect([a.text("late"), b.text("late")]).toEqual([undefined, undefined]);
});

test("after a loss the newest of each record is written back, deletions included, over several pages", async () => {
  const [stale, fresh] = [await replica(), await replica()];
  const keys = Array.from({ length: 1200 }, (_, index) => `many/${index}`);
  await stale.table.transact(() => keys.map((key) => ({ key, value: record("old") })));
  await fresh.table.transact(() => [{ key: keys[0] }, { key: keys[1], value: record("new") }]);
  await cluster.redis[0].wipe();
  await fresh.sync();
  await stale.sync();
  for (const { text } of [stale, await replica()])
    expect(keys.map(text)).toEqual([undefined, "new", ...Array(1198).fill("old")]);
});

test("a replica that missed a deletion which Redis has since forgotten drops the record", async () => {
  const [sleeper, other] = [await replica(), await replica()];
  await sleeper.table.transact(() => ["gone", "kept"].map((key) => ({ key, value: record(key) })));
  await other.table.transact(() => [{ key: "gone" }]);
  const key = (part: string) => other.store.key("notification", part);
  const position = (await other.store.command(["ZSCORE", key("log"), "gone"])) as Buffer;
  await other.store.command(["HDEL", key("records"), "gone"]);
  await other.store.command(["ZREM", key("log"), "gone"]);
  await other.store.command(["HSET", key("meta"), "floor", position]);
  await sleeper.sync();
  expect([sleeper.text("gone"), sleeper.text("kept")]).toEqual([undefined, "kept"]);
});

test("a record of a later format is reported and left alone", async () => {
  const { store, table, unreadable, sync } = await replica();
  await table.put("future", record("x"));
  const stored = Buffer.concat([Buffer.from("8".repeat(16)), Buffer.alloc(4, 0x7f)]);
  await store.command(["HSET", store.key("notification", "records"), "future", stored]);
  await sync();
  expect(unreadable).toEqual(["future"]);
  expect((await store.hash(store.key("notification", "records"))).get("future")).toEqual(stored);
});
