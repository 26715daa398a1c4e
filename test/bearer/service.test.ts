import fc from "fast-check";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { BearerBusServiceService, Claim } from "../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import {
  Bearer,
  Bearer_Layout,
  Bearer_State,
  Reservation_State,
} from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { Urgency } from "../../lib/api/generated/mcxcast/v1/common.js";
import { type Event, EventServiceService } from "../../lib/api/generated/mcxcast/v1/event.js";
import { CLAIMS_CHANGED } from "../../lib/api/topics.js";
import { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import { connectGrpc } from "../../lib/platform/grpc/client.js";
import { msToDuration } from "../../lib/platform/grpc/values.js";
import { type Cluster, type LabContext, startCluster } from "../../tools/lab/cluster/cluster.js";
import { ACTIVE, bearerLike, failsWith, type Replica, startReadyReplica, startReplica } from "./replicas.js";

const { GRANTED, WAITING, PREEMPTED } = Reservation_State;
const SETTINGS = { capacity: { holdDown: "0" } };

let cluster: Cluster;
let edge: LabContext<undefined>;
let directory: BearerDirectory;
let a: Replica;
let b: Replica;
let serial = 0;
const changes: string[] = [];

beforeAll(async () => {
  cluster = await startCluster({ services: [] });
  edge = await cluster.context("media");
  directory = new BearerDirectory(edge);
  directory.onChange((previous, current) => {
    changes.push(
      `${previous ? (current ? "changed" : "deleted") : "created"} ${(current ?? previous)?.name}`,
    );
  });
  [a, b] = await Promise.all([startReadyReplica(cluster, SETTINGS), startReadyReplica(cluster, SETTINGS)]);
});

afterAll(async () => {
  directory?.close();
  await cluster?.close();
});

const byHand = (fields: object = {}) => ({
  tmgi: `${(++serial).toString(16).padStart(6, "0")}00f110`,
  serviceAreas: [1],
  bitrateBps: 1_000_000,
  egress: { $case: "mb2u", value: { address: "127.0.0.1:9" } } as const,
  ...fields,
});

const create = async (bearerId: string, fields?: object) =>
  a.api.createBearer({ bearerId, bearer: byHand(fields) });
const bus = () => edge.bus.client(BearerBusServiceService);
const at = ({ context }: Replica) => ({ instance: context.instanceId, timeoutMs: 10_000 });

const claimOn = (id: string, conversationId: string, bitrateBps: number, fields: object = {}) =>
  Claim.create({
    bearer: `bearers/${id}`,
    conversationId,
    session: `sessions/${conversationId}`,
    bitrateBps,
    ...fields,
  });

async function eventsOf(replica: Replica, resource: string, count: number): Promise<Event[]> {
  const client = connectGrpc(EventServiceService, replica.context.grpcAddress);
  const events: Event[] = [];
  for await (const { event } of client.watchEvents({ resource, recentCount: 1000 })) {
    if (event && events.push(event) === count) break;
  }
  client.close();
  return events;
}

describe("the API", () => {
  test("a bearer's life is seen by every replica, by followers and in events", async () => {
    const created = await create("life");
    expect(created).toMatchObject({
      ...ACTIVE,
      layout: Bearer_Layout.CONTROL_SSRC,
      mtu: 1472,
      generalPurposeSubchannel: { address: "239.192.0.1", port: 40100 },
      capacity: { signallingBps: 8000, reservedBps: 0, freeBps: 992_000 },
    });
    const { name, etag } = created;
    expect(await b.api.getBearer({ name })).toEqual(created);
    await expect.poll(() => directory.get(name)).toEqual({ ...created, capacity: undefined });

    const updated = await b.api.updateBearer({ bearer: { name, etag, serviceAreas: [7, 8] } });
    expect(updated).toMatchObject({
      serviceAreas: [7, 8],
      generalPurposeSubchannel: created.generalPurposeSubchannel,
    });
    await expect(a.api.updateBearer({ bearer: { name, etag, qci: 2 } })).rejects.toThrow(
      failsWith("ETAG_CONFLICT"),
    );
    await expect(a.api.deleteBearer({ name, etag })).rejects.toThrow(failsWith("ETAG_CONFLICT"));
    await directory.refresh();

    await a.api.deleteBearer({ name });
    await expect(b.api.getBearer({ name })).rejects.toThrow(failsWith("BEARER_NOT_FOUND"));
    await b.api.deleteBearer({ name, allowMissing: true });
    await expect.poll(() => changes).toEqual([`created ${name}`, `changed ${name}`, `deleted ${name}`]);
    const summaries = (await eventsOf(a, name, 3)).map(({ summary }) => summary);
    expect(summaries.sort()).toEqual(["bearer changed", "bearer created, active", "bearer deleted"]);
  });

  test("a retried request takes effect once, whichever replica gets it", async () => {
    const request = { bearer: byHand(), requestId: "first" };
    const [one, two] = await Promise.all([a.api.createBearer(request), b.api.createBearer(request)]);
    expect(two).toEqual(one);
    const { name } = one;
    const update = { bearer: { name, etag: one.etag, qci: 2 }, requestId: "second" };
    await a.api.updateBearer(update);
    await a.api.updateBearer({ bearer: { name, qci: 3 } });
    expect(await b.api.updateBearer(update)).toMatchObject({ qci: 3 });
    await a.api.deleteBearer({ name });
    await expect(b.api.createBearer(request)).rejects.toThrow(
      failsWith("BEARER_NOT_FOUND", "since been deleted"),
    );
  });

  test("racing replicas give no address or TMGI twice, and lists come in pages", async () => {
    const race = (bearer: () => object) =>
      Promise.allSettled(
        Array.from({ length: 12 }, (_, index) => (index % 2 ? a : b).api.createBearer({ bearer: bearer() })),
      );
    const same = byHand();
    expect((await race(() => same)).filter(({ status }) => status === "fulfilled")).toHaveLength(1);
    await race(byHand);
    const first = await a.api.listBearers({ pageSize: 10 });
    const second = await b.api.listBearers({ pageToken: first.nextPageToken });
    const bearers = [...first.bearers, ...second.bearers];
    expect(new Set(bearers.map((each) => each.generalPurposeSubchannel?.address)).size).toBe(13);
    await Promise.all(bearers.map(({ name }) => a.api.deleteBearer({ name })));
  });

  test("a suspension ends by itself, and its calls are told to leave", async () => {
    const { name } = await create("suspended");
    const claim = claimOn("suspended", "call", 1000);
    await bus().reserveCapacity({ claim });
    await bus().suspendBearer({ name, holdOff: msToDuration(60_000) });
    expect(await b.api.getBearer({ name })).toMatchObject({ state: Bearer_State.SUSPENDED });
    const { statuses } = await bus().renewCapacity({ claims: [{ claim, state: GRANTED }] });
    expect(statuses).toMatchObject([{ state: PREEMPTED, detail: "bearers/suspended is not active" }]);
    await bus().suspendBearer({ name, holdOff: msToDuration(100) });
    await bearerLike(b.api, name, ACTIVE);
  });
});

describe("capacity", () => {
  test("an emergency waits for its victim to leave, and each is told at once", async () => {
    const { name } = await create("busy");
    const hints: string[] = [];
    const unsubscribe = edge.bus.subscribe(
      CLAIMS_CHANGED,
      ({ conversationIds }) => void hints.push(...conversationIds),
    );
    const routine = claimOn("busy", "routine", 700_000);
    const emergency = claimOn("busy", "emergency", 700_000, { urgency: Urgency.EMERGENCY });
    expect(await bus().reserveCapacity({ claim: routine }, at(a))).toMatchObject({ state: GRANTED });
    expect(await bus().reserveCapacity({ claim: emergency }, at(b))).toMatchObject({ state: WAITING });
    await expect.poll(() => hints).toEqual(["routine"]);
    expect((await a.api.listReservations({ parent: name })).reservations).toMatchObject([
      { name: `${name}/reservations/emergency`, state: WAITING, urgency: Urgency.EMERGENCY },
      { name: `${name}/reservations/routine`, state: PREEMPTED, bitrateBps: 700_000 },
    ]);
    await bus().releaseCapacity(routine, at(a));
    await expect.poll(() => hints).toEqual(["routine", "emergency"]);
    expect(await b.api.getBearer({ name })).toMatchObject({
      capacity: { reservedBps: 700_000, conversationCount: 1 },
    });
    expect(await b.metrics()).toMatch(/capacity_bytes_per_second\{bearer="busy",use="reserved".*\} 87500/);
    unsubscribe();
  });

  test("concurrent calls through two replicas never overbook, and leave all capacity free", async () => {
    const { name, capacity } = await create("churn");
    const calls = fc.sample(
      fc.record({
        bitrateBps: fc.integer({ min: 50_000, max: 600_000 }),
        priority: fc.nat(3),
        urgency: fc.constantFrom(Urgency.NORMAL, Urgency.NORMAL, Urgency.IMMINENT_PERIL, Urgency.EMERGENCY),
        renewals: fc.nat(4),
      }),
      100,
    );
    // What the edges themselves believe that they may send.
    const onAir = new Map<string, number>();
    const seen = new Set<Reservation_State>();
    let peakBps = 0;
    async function runCalls(worker: number): Promise<void> {
      for (let call = calls.pop(); call; call = calls.pop()) {
        const claim = claimOn("churn", `call-${calls.length}`, call.bitrateBps, call);
        let { state } = await bus().reserveCapacity({ claim }, at(worker % 2 ? a : b));
        for (let round = 0; ; round++) {
          seen.add(state);
          if (state === GRANTED) onAir.set(claim.conversationId, claim.bitrateBps);
          peakBps = Math.max(
            peakBps,
            [...onAir.values()].reduce((sum, each) => sum + each, 0),
          );
          if (state === PREEMPTED || round === call.renewals) break;
          const { statuses } = await bus().renewCapacity(
            { claims: [{ claim, state }] },
            at(round % 2 ? a : b),
          );
          state = statuses[0]?.state ?? state;
        }
        onAir.delete(claim.conversationId);
        await bus().releaseCapacity(claim, at(worker % 2 ? b : a));
      }
    }
    await Promise.all(Array.from({ length: 8 }, (_, worker) => runCalls(worker)));
    expect(seen).toEqual(new Set([GRANTED, WAITING, PREEMPTED]));
    expect(peakBps).toBeLessThanOrEqual(capacity?.freeBps ?? 0);
    expect((await a.api.getBearer({ name })).capacity).toEqual(capacity);
  });
});

describe("when Redis fails", () => {
  test("followers are served from memory while API calls fail clearly", async () => {
    cluster.redis[0]?.freeze();
    try {
      expect((await bus().readBearers({}, at(a))).bearers.map(({ name }) => name)).toContain("bearers/busy");
      await expect(create("never")).rejects.toThrow(
        expect.objectContaining({ reason: expect.stringMatching(/^STORE_/) }),
      );
    } finally {
      cluster.redis[0]?.thaw();
    }
    for (const { api } of [a, b]) await bearerLike(api, "bearers/busy", ACTIVE);
  });

  test("damaged records are replaced from memory and by renewals", async () => {
    const { name, etag } = await create("damaged");
    const claims = [{ claim: claimOn("damaged", "call", 1000), state: GRANTED }];
    const { store } = edge;
    await store.command(["HSET", store.key("ledger", name), "record", "noise"]);
    await store.command(["HSET", store.key("bearers"), name, "noise", "~revision", "other"]);
    expect((await bus().renewCapacity({ claims }, at(a))).statuses).toMatchObject([{ state: GRANTED }]);
    expect(await b.api.getBearer({ name })).toMatchObject({ etag, capacity: { reservedBps: 1000 } });
  });

  test("what it lost is written back, nothing is given twice, and no deleted bearer returns", async () => {
    const kept = await create("kept");
    await a.api.deleteBearer({ name: (await create("gone")).name });
    const holder = claimOn("kept", "holder", 700_000);
    await bus().reserveCapacity({ claim: holder });
    await directory.refresh();
    changes.length = 0;

    await cluster.redis[0]?.wipe();
    const late = claimOn("kept", "late", 700_000);
    await expect.poll(() => bus().reserveCapacity({ claim: late })).toMatchObject({ state: WAITING });
    const claims = [
      { claim: holder, state: GRANTED },
      { claim: late, state: WAITING },
    ];
    await expect
      .poll(async () => (await bus().renewCapacity({ claims })).statuses, { interval: 200 })
      .toMatchObject([
        { state: GRANTED },
        { state: WAITING, detail: "the bearer has no room for 700000 bit/s" },
      ]);

    await Promise.all([a.stop(), b.stop()]);
    a = await startReadyReplica(cluster, SETTINGS);
    expect(await a.api.getBearer({ name: kept.name })).toMatchObject({ etag: kept.etag });
    await expect(a.api.getBearer({ name: "bearers/gone" })).rejects.toThrow(failsWith("BEARER_NOT_FOUND"));
    await directory.refresh();
    expect(changes).toEqual([]);
  });

  test("a replica that finds it empty waits for others, then reports what is lost", async () => {
    await a.stop();
    await cluster.redis[0]?.wipe();
    a = await startReplica(cluster, SETTINGS);
    await expect(bus().readBearers({}, at(a))).rejects.toThrow(failsWith("BEARERS_UNAVAILABLE"));
    const [, lost] = await eventsOf(a, "bearers/kept", 2);
    expect(lost?.detail).toEqual({ $case: "problem", value: { reason: "BEARER_RESTORE_FAILED" } });
    expect(await a.api.listBearers({})).toMatchObject({ bearers: [] });
  });
});

test("declared bearers follow the settings file from one start to the next", async () => {
  const declare = (tmgi: string, bitrateBps: number) => ({
    tmgi,
    bitrateBps,
    serviceAreas: [1],
    multicast: { interface: "lo" },
  });
  await a.stop();
  a = await startReadyReplica(cluster, {
    bearers: { one: declare("aa0001", 500_000), two: declare("aa0002", 500_000) },
  });
  const one = await a.api.getBearer({ name: "bearers/one" });
  expect(one).toMatchObject({ ...ACTIVE, declared: true, mtu: 1500 });
  await expect(a.api.deleteBearer(one)).rejects.toThrow(
    failsWith("DECLARED_BEARER_REFUSED", "settings file"),
  );
  await a.stop();
  a = await startReadyReplica(cluster, { bearers: { one: declare("aa0001", 900_000) } });
  const { generalPurposeSubchannel, subchannelRange } = one;
  expect((await a.api.listBearers({})).bearers).toMatchObject([
    { bitrateBps: 900_000, generalPurposeSubchannel, subchannelRange },
  ]);
});

test("a follower does not go back to the view of a replica that is behind", async () => {
  await a.stop();
  const view = (version: bigint, ...ids: string[]) => ({
    bearers: ids.map((id) => Bearer.create({ name: `bearers/${id}`, etag: id })),
    digest: ids.join(),
    unchanged: false,
    version,
  });
  let answer = view(2n ** 60n, "kept");
  const peer = await cluster.context("bearer");
  peer.bus.serve({ readBearers: BearerBusServiceService.readBearers }, { readBearers: () => answer });
  await expect.poll(() => directory.all()).toEqual(answer.bearers);
  answer = view(answer.version - 1n, "kept", "deleted");
  await directory.refresh();
  expect(directory.get("bearers/deleted")).toBeUndefined();
});
