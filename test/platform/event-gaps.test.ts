// Watchers hear of events that may have gone down with a replica, and of no other gap.

import { afterAll, beforeAll, expect, test } from "vitest";
import { WatchEventsRequest } from "../../lib/api/generated/mcxcast/v1/event.js";
import { watchEvents } from "../../lib/platform/bus/event-watch.js";
import { SILENT_ROUNDS, WriterList } from "../../lib/platform/bus/event-writers.js";
import { type Cluster, type LabContext, startCluster } from "../../tools/lab/cluster/cluster.js";

let cluster: Cluster;
let watcher: LabContext<undefined>;
const seen: string[] = [];
const closing = new AbortController();
let watching: Promise<void>;

beforeAll(async () => {
  cluster = await startCluster({ services: [] });
  watcher = await cluster.context("bearer");
  const responses = watchEvents(watcher.bus, WatchEventsRequest.create(), closing.signal);
  await responses.next();
  watching = (async () => {
    for await (const { event, gap } of responses) seen.push(gap ? "gap" : (event?.summary ?? ""));
  })();
});

afterAll(async () => {
  closing.abort();
  await watching;
  await cluster.close();
});

const start = (instanceId: string) =>
  cluster.context("subchannel", undefined, { shared: { cluster: { instanceId } } });

async function untilListed(text: string): Promise<void> {
  const list = async () => (await watcher.bus.keyValue("event-writers").get("writers"))?.value.toString();
  await expect.poll(list).toContain(text);
}

/** All that the watcher got since the last call. */
async function drain(): Promise<string[]> {
  watcher.events.publish({ resource: "bearers/a", summary: "end" });
  await expect.poll(() => seen).toContain("end");
  return seen.splice(0).filter((summary) => summary !== "end");
}

test("a first start and a clean restart give no gap", async () => {
  for (const summary of ["first", "second"]) {
    const replica = await start("clean");
    await untilListed(replica.bootId);
    replica.events.publish({ resource: "bearers/a", summary });
    await replica.stop();
  }
  await new WriterList(watcher.bus, "subchannel/other", "other").giveUp("subchannel/clean");
  expect(await drain()).toEqual(["first", "second"]);
});

test("a replica that stopped while NATS was down gives a gap when it is back", async () => {
  const replica = await start("cut-off");
  await untilListed(replica.bootId);
  await cluster.nats[0]?.kill();
  replica.events.publish({ resource: "bearers/a", summary: "never sent" });
  await replica.stop();
  await cluster.nats[0]?.start();
  const successor = await start("cut-off");
  await untilListed(successor.bootId);
  await successor.stop();
  expect(await drain()).toEqual(["gap"]);
});

test("a replica that never comes back gives one gap, and one that is slow gives none", async () => {
  const [silent, slow, judge] = ["silent", "slow", "judge"].map(
    (id) => new WriterList(watcher.bus, `subchannel/${id}`, id),
  ) as [WriterList, WriterList, WriterList];
  const rounds = async (count: number) => {
    for (let round = 0; round < count; round++) await judge.renew();
  };
  // The watcher's own rounds are too slow for these.
  await new WriterList(watcher.bus, "", watcher.bootId).leave();
  await Promise.all([silent.renew(), slow.renew()]);
  await rounds(SILENT_ROUNDS);
  expect(await drain()).toEqual([]);
  await slow.renew();
  await new WriterList(watcher.bus, "", watcher.bootId).leave();
  await rounds(2);
  await Promise.all([slow.leave(), judge.leave()]);
  expect(await drain()).toEqual(["gap"]);
});

test("an edge that is killed gives a gap when its peer declares it lost", async () => {
  const killed = await cluster.addReplica("media");
  await cluster.addReplica("media");
  await untilListed(`media/${killed.instanceId}`);
  await drain();
  await killed.kill();
  // Silence alone would take longer than these polls wait.
  await expect.poll(() => seen).toContain("is lost");
  await expect.poll(() => seen).toContain("gap");
});
