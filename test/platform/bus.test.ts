import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { SubchannelBusServiceService as Service } from "../../lib/api/generated/mcxcast/bus/v1/subchannel.js";
import { ClusterServiceService, Replica_State } from "../../lib/api/generated/mcxcast/v1/cluster.js";
import { EventServiceService } from "../../lib/api/generated/mcxcast/v1/event.js";
import { KEY_CHANGED } from "../../lib/api/topics.js";
import { connectGrpc } from "../../lib/platform/grpc/client.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { type Cluster, type LabContext, startCluster } from "../../tools/lab/cluster/cluster.js";

let cluster: Cluster;
let servers: LabContext<undefined>[];
let caller: LabContext<undefined>;
const abandoned: string[] = [];

beforeAll(async () => {
  cluster = await startCluster({ services: [], settings: { nats: { maxEvents: 50 } } });
  const start = ({ bus, instanceId }) =>
    bus.serve(Service, {
      allocateSubchannel: (request) => ({
        request: { ...request, session: instanceId },
        subchannel: undefined,
      }),
      renewSubchannels: (_, { signal }) =>
        new Promise((resolve) =>
          signal.addEventListener("abort", () => {
            abandoned.push(instanceId);
            setTimeout(resolve, 500, { lostConversationIds: [] });
          }),
        ),
      releaseSubchannel({ bearer }) {
        throw bearer ? new MbmsError("POOL_NOT_FOUND", `no ${bearer}`) : new Error("a private detail");
      },
    });
  servers = [
    await cluster.context("subchannel", undefined, { start }),
    await cluster.context("subchannel", undefined, { start }),
  ];
  caller = await cluster.context("media");
});
afterAll(() => cluster.close());

const client = () => caller.bus.client(Service);
const whoAnswers = async (instance?: string) =>
  (await client().allocateSubchannel({}, { instance })).request.session;
const allConnected = () =>
  expect.poll(() => [caller, ...servers].every(({ bus }) => bus.connected)).toBe(true);

describe("requests", () => {
  test("are shared among replicas, or go to the one named", async () => {
    const ids = servers.map(({ instanceId }) => instanceId);
    expect(new Set(await Promise.all(Array.from({ length: 40 }, () => whoAnswers())))).toEqual(new Set(ids));
    expect(await Promise.all(ids.map(whoAnswers))).toEqual(ids);
  });

  test("carry an MbmsError across, and hide any other", async () => {
    await expect(client().releaseSubchannel({ bearer: "ü\r\n" })).rejects.toMatchObject({
      reason: "POOL_NOT_FOUND",
      message: "no ü\r\n",
    });
    await expect(client().releaseSubchannel({})).rejects.toMatchObject({
      reason: "INTERNAL_FAILED",
      message: expect.not.stringContaining("private"),
    });
  });

  test.each([
    ["SERVICE_UNAVAILABLE", () => whoAnswers("nobody")],
    ["NAME_INVALID", () => whoAnswers("a b\r\n>")],
    ["MESSAGE_TOO_LARGE", () => client().allocateSubchannel({ group: "x".repeat(2 << 20) })],
  ])("fail with %s", async (reason, call) => {
    await expect(call()).rejects.toMatchObject({ reason });
  });

  test("time out, and the handler is told", async () => {
    await expect(client().renewSubchannels({}, { timeoutMs: 50 })).rejects.toMatchObject({
      reason: "BUS_TIMEOUT",
    });
    await expect.poll(() => abandoned).toHaveLength(1);
  });
});

test("of racing writers to a key, one wins", async () => {
  const key = "a key. with * and >";
  const buckets = [caller, ...servers].map(({ bus }) => bus.keyValue("marks"));
  const race = async (revision?: number) =>
    (
      await Promise.all(buckets.map((kv, index) => kv.compareAndSet(key, Buffer.of(255, index), revision)))
    ).filter(Boolean);
  expect(await race()).toHaveLength(1);
  expect(await race((await buckets[0].get(key)).revision)).toHaveLength(1);
  expect(await buckets[1].keys()).toEqual([key]);
  await buckets[0].delete(key);
  expect(await buckets[1].get(key)).toBeUndefined();
  expect(await race()).toHaveLength(1);
});

describe("events", () => {
  const publish = (...summaries: string[]) => {
    for (const summary of summaries) caller.events.publish({ resource: `bearers/${summary[0]}`, summary });
  };
  /** The responses up to the event with that summary. `then` runs once the watch has started. */
  async function watchUntil(last: string, request: object, then = () => {}) {
    const events = connectGrpc(EventServiceService, servers[0].grpcAddress);
    const seen: string[] = [];
    let started = false;
    try {
      for await (const { event, gap, resumeToken } of events.watchEvents(request, { timeoutMs: 30_000 })) {
        if (gap) seen.push("gap");
        if (event) seen.push(event.summary);
        if (event?.summary === last) return { seen, resumeToken };
        if (!started) await then();
        started = true;
      }
    } finally {
      events.close();
    }
  }

  test("come in order, by resource, and resume where they stopped", async () => {
    const first = await watchUntil("a2", { resource: "bearers/a" }, () =>
      publish("a1", "b1", "a2", "b2", "a3"),
    );
    expect(first.seen).toEqual(["a1", "a2"]);
    expect((await watchUntil("a3", { resumeToken: first.resumeToken })).seen).toEqual(["b2", "a3"]);
    expect((await watchUntil("a3", { recentCount: 3, resource: "bearers" })).seen).toEqual([
      "a2",
      "b2",
      "a3",
    ]);
  });

  test("a token that is too old gives a gap, then what is kept", async () => {
    const { resumeToken } = await watchUntil("c", {}, () => publish("c"));
    const many = Array.from({ length: 60 }, (_, index) => `d${index}`);
    await watchUntil("d59", {}, () => publish(...many));
    expect((await watchUntil("d59", { resumeToken })).seen).toEqual(["gap", ...many.slice(10)]);
  });

  test("an event that had to be dropped shows as a gap", async () => {
    expect((await watchUntil("f", {}, () => publish("e", "x".repeat(1 << 20), "f"))).seen).toEqual([
      "e",
      "gap",
      "f",
    ]);
  });

  test("those published while NATS is down arrive once, on a watch that stayed open", async () => {
    const { seen } = await watchUntil("h", {}, async () => {
      await cluster.nats[0].kill();
      publish("g", "h");
      await cluster.nats[0].start();
    });
    expect(seen).toEqual(["g", "h"]);
    await allConnected();
  });

  test("a stream that was made afresh is a gap, even once it has caught up with the token", async () => {
    const old = await watchUntil("j", {}, async () => {
      await cluster.nats[0].wipe();
      publish("i", "j");
    });
    expect(old.seen).toEqual(["gap", "i", "j"]);
    const { seen } = await watchUntil("j", { resumeToken: "0123456789abcdef.1" });
    expect(seen).toEqual(["gap", "i", "j"]);
    await allConnected();
  });

  test("a made-up token is refused", async () => {
    await expect(watchUntil("", { resumeToken: "now" })).rejects.toMatchObject({
      reason: "RESUME_TOKEN_INVALID",
    });
  });
});

test("a frozen NATS is noticed, calls fail at once, replicas are remembered, and all returns", async () => {
  const replicas = connectGrpc(ClusterServiceService, caller.grpcAddress);
  const states = async () => (await replicas.listReplicas({})).replicas.map(({ state }) => state);
  const { READY, UNKNOWN } = Replica_State;
  const hints: string[] = [];
  servers[0].bus.subscribe(KEY_CHANGED, ({ name }) => hints.push(name));
  await expect.poll(states).toEqual([READY, READY, READY]);

  cluster.nats[0].freeze();
  await expect.poll(() => caller.bus.connected).toBe(false);
  await expect(whoAnswers()).rejects.toMatchObject({ reason: "BUS_UNAVAILABLE" });
  caller.bus.publish(KEY_CHANGED, { name: "stale", multicast: false });
  expect(await replicas.listReplicas({})).toMatchObject({
    partial: true,
    replicas: [
      {
        state: READY,
        dependencies: [
          { name: "nats", connected: false },
          { name: "redis", connected: true },
        ],
      },
      ...servers.map(({ grpcAddress }) => ({ state: UNKNOWN, grpcAddress })),
    ],
  });

  await expect.poll(() => caller.bus.failure).toMatch(/no answer in/);
  cluster.nats[0].thaw();
  await expect.poll(() => whoAnswers(servers[0].instanceId)).toBe(servers[0].instanceId);
  caller.bus.publish(KEY_CHANGED, { name: "fresh", multicast: false });
  await expect.poll(() => hints).toEqual(["fresh"]);
  await allConnected();
  await servers[1].stop();
  await expect.poll(states).toEqual([READY, READY]);
  replicas.close();
});
