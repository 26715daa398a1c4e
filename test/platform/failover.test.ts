import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { WatchEventsRequest } from "../../lib/api/generated/mcxcast/v1/event.js";
import { watchEvents } from "../../lib/platform/bus/event-watch.js";
import { type Cluster, type LabContext, startCluster } from "../../tools/lab/cluster/cluster.js";

let cluster: Cluster;
let context: LabContext<undefined>;

beforeAll(async () => {
  cluster = await startCluster({ services: [], natsNodes: 3, sentinel: true });
  context = await cluster.context("bearer");
});
afterAll(() => cluster.close());

const PATIENT = { timeout: 50_000, interval: 100 };

test.concurrent("the store follows Sentinel to a new master, and tells that writes may be lost", async ({
  expect,
}) => {
  const { store } = context;
  const lost = vi.fn();
  store.onDataLoss(lost);
  await store.command(["SET", "kept", "yes"]);
  await expect.poll(() => store.command(["WAIT", 1, 100]), PATIENT).toBe(1);
  cluster.redis[0].freeze();
  await expect.poll(() => lost.mock.calls.length, PATIENT).toBe(1);
  expect(String(await store.get("kept"))).toBe("yes");

  // The old master wakes believing that it still is one.
  cluster.redis[0].thaw();
  await cluster.sentinels[0].kill();
  expect(String(await store.command(["INFO", "server"]))).toContain(`tcp_port:${cluster.redis[1].port}`);
});

test.concurrent("events and keys outlive the NATS server that we were connected to", {
  timeout: 120_000,
}, async () => {
  const { bus, events } = context;
  const kv = bus.keyValue("marks");
  const watch = (request: object) =>
    watchEvents(bus, WatchEventsRequest.fromPartial(request), AbortSignal.timeout(5000));
  await vi.waitFor(() => kv.compareAndSet("mark", Buffer.of(1), undefined), PATIENT);
  const { resumeToken } = await vi.waitFor(async () => {
    for await (const first of watch({})) return first;
  }, PATIENT);
  events.publish({ resource: "bearers/a", summary: "before" });

  await cluster.nats.find(({ address }) => address === bus.current().getServer()).kill();
  events.publish({ resource: "bearers/a", summary: "after" });
  const seen = await vi.waitFor(async () => {
    const summaries: string[] = [];
    for await (const { event, gap } of watch({ resumeToken })) {
      if (event || gap) summaries.push(event?.summary ?? "gap");
      if (event?.summary === "after") return summaries;
    }
    throw new Error("not yet");
  }, PATIENT);
  expect(seen).toEqual(["before", "after"]);
  expect((await vi.waitFor(() => kv.get("mark"), PATIENT)).value).toEqual(Buffer.of(1));
});
