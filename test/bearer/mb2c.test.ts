import { afterAll, afterEach, beforeAll, describe, expect, test, vi } from "vitest";
import { type Bearer, Bearer_State, Fec_Encoder } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { formatSocketAddress } from "../../lib/protocol/address.js";
import { ALLOCATION_RESULT, BEARER_RESULT, FEC_RESULT } from "../../lib/protocol/diameter/index.js";
import {
  type ActionKind,
  actionKind,
  type Bmsc,
  type Misbehaviour,
  startBmsc,
} from "../../tools/lab/bmsc/index.js";
import { type Cluster, startCluster } from "../../tools/lab/cluster/cluster.js";
import { ACTIVE, bearerLike, type Replica, startReadyReplica } from "./replicas.js";

let cluster: Cluster;
let bmsc: Bmsc;
let standby: Bmsc;
let replica: Replica;
let settings: { mb2c: object };
let serial = 0;

beforeAll(async () => {
  cluster = await startCluster({ services: [] });
  bmsc = await startBmsc();
  standby = await startBmsc({ originHost: "standby.lab.invalid" });
  const peers = [bmsc, standby].map(({ address }) => formatSocketAddress(address));
  const timers = {
    requestTimeout: "700ms",
    heartbeat: "200ms",
    reconnect: "100ms",
    retry: "50ms",
    maxRetry: "400ms",
  };
  settings = { mb2c: { peers, destinationHost: bmsc.identity.host, drain: "50ms", ...timers } };
  replica = await startReadyReplica(cluster, settings);
  await vi.waitUntil(() => bmsc.requests.length > 0, 30_000);
});

afterEach(async () => {
  bmsc.tmgiLifetimeS = 3600;
  bmsc.misbehave({});
  for (const { name } of (await replica.api.listBearers({})).bearers)
    await replica.api.deleteBearer({ name });
  await expect.poll(async () => (await replica.api.listBearers({})).bearers).toEqual([]);
  expect(bmsc.requests.filter(({ deallocation }) => deallocation?.length === 0)).toEqual([]);
  bmsc.requests.length = 0;
});

afterAll(() => Promise.all([cluster?.close(), bmsc?.close(), standby?.close()]));

async function create(fields: object = {}): Promise<string> {
  const bearer = {
    serviceAreas: [1, 515],
    bitrateBps: 2_000_000,
    egress: { $case: "mb2c", value: {} } as const,
    ...fields,
  };
  return (await replica.api.createBearer({ bearerId: `b${++serial}`, bearer })).name;
}

const like = (name: string, wanted: object) => bearerLike(replica.api, name, wanted);
const activate = async (fields?: object) => like(await create(fields), ACTIVE);
const activating = (words: string) => ({
  state: Bearer_State.ACTIVATING,
  stateDetail: expect.stringContaining(words),
});
const asked = (...kinds: ActionKind[]) =>
  bmsc.requests.map(actionKind).filter((kind) => kinds.includes(kind));
const changesAsked = () => asked("allocate", "start", "stop", "deallocate");
const grantOf = ({ tmgi, egress }: Bearer) =>
  egress?.$case === "mb2c" && { tmgi, flowId: egress.value.flowId, address: egress.value.address };
const grantsAt = (where: Bmsc) =>
  where
    .bearers()
    .map(({ tmgi, flowId, address }) => ({ tmgi, flowId, address: formatSocketAddress(address) }));

/** Waits until the bearer is active, as the only one at that BM-SC. */
async function inStepWith(where: Bmsc, name: string): Promise<Bearer> {
  const agrees = (bearer: Bearer) => ({
    state: bearer.state,
    same: JSON.stringify([grantOf(bearer)]) === JSON.stringify(grantsAt(where)),
  });
  await expect
    .poll(async () => agrees(await replica.api.getBearer({ name })))
    .toEqual({ state: Bearer_State.ACTIVE, same: true });
  return replica.api.getBearer({ name });
}

test("allocates, activates, modifies, activates anew for another rate, and gives all back", async () => {
  const { name, tmgi } = await inStepWith(bmsc, await create());
  expect(bmsc.bearers()).toMatchObject([
    {
      serviceAreas: [1, 515],
      qos: { qci: 67, guaranteedBitrateBps: 2_000_000, priorityLevel: 5, preemptible: false },
    },
  ]);
  const egress = { $case: "mb2c", value: { priorityLevel: 2 } } as const;
  expect(await replica.api.updateBearer({ bearer: { name, serviceAreas: [9], egress } })).toMatchObject(
    ACTIVE,
  );
  await expect.poll(() => bmsc.bearers()).toMatchObject([{ serviceAreas: [9], qos: { priorityLevel: 2 } }]);
  expect(await replica.api.updateBearer({ bearer: { name, bitrateBps: 3_000_000 } })).toMatchObject(
    activating("new terms"),
  );
  expect(await inStepWith(bmsc, name)).toMatchObject({ tmgi });
  expect(bmsc.bearers()).toMatchObject([{ bitrateBps: 3_000_000 }]);
  await replica.api.deleteBearer({ name });
  await expect.poll(() => bmsc.tmgis()).not.toContain(tmgi);
  expect(changesAsked()).toEqual(["allocate", "start", "stop", "start", "stop", "deallocate"]);
});

describe("a refusal reaches the operator in plain words, and is retried", () => {
  test.each<[Misbehaviour, string]>([
    [
      { refuseAllocation: ALLOCATION_RESULT.tooManyTmgis },
      "would not allocate a TMGI: this server holds too many TMGIs",
    ],
    [
      { refuseBearer: BEARER_RESULT.noResources | BEARER_RESULT.unknownArea },
      "would not activate it: the network has no resources left; a service area is unknown",
    ],
    [{ refuseFec: FEC_RESULT.badSdp }, "will not add FEC: the SDP that describes the FEC is wrong"],
    [{ resultCode: 5003 }, "we are not authorised (Diameter result 5003)"],
    [{ garbage: true }, "TMGI-Allocation-Response"],
  ])("%o", async (misbehaviour, words) => {
    bmsc.misbehave(misbehaviour);
    const name = await create({ fec: { encoder: Fec_Encoder.BMSC } });
    await like(name, activating(words));
    bmsc.misbehave({});
    await inStepWith(bmsc, name);
    expect(bmsc.bearers()).toMatchObject([{ fec: true }]);
  });
});

test("an activation that is under way is not used until the BM-SC says so", async () => {
  bmsc.misbehave({ activateAfterMs: 800 });
  const name = await create();
  await like(name, activating("still activating"));
  await like(name, ACTIVE);
  expect(changesAsked()).toEqual(["allocate", "start"]);
});

test("a bearer that the network ends is activated again, and so is one whose TMGI expires", async () => {
  const { name, tmgi } = await activate();
  bmsc.misbehave({ refuseBearer: BEARER_RESULT.noResources });
  await bmsc.endBearer(tmgi);
  await like(name, { state: Bearer_State.ACTIVATING });
  bmsc.misbehave({});
  expect(await inStepWith(bmsc, name)).toMatchObject({ tmgi });
  await bmsc.expireTmgi(tmgi);
  expect((await inStepWith(bmsc, name)).tmgi).not.toBe(tmgi);
});

test("an end that was notified while the connection was down is found out", async () => {
  const { name, tmgi } = await activate();
  bmsc.dropConnections();
  await bmsc.endBearer(tmgi);
  expect(await inStepWith(bmsc, name)).toMatchObject({ tmgi });
});

test("after a lost answer to an activation, its TMGI is given back so that no bearer is orphaned", async () => {
  bmsc.misbehave({ loseAnswers: { action: "start", count: 1 } });
  const { tmgi } = await inStepWith(bmsc, await create());
  expect(changesAsked()).toEqual(["allocate", "start", "deallocate", "allocate", "start"]);
  expect(bmsc.bearers()).toMatchObject([{ tmgi }]);
});

test("a TMGI is refreshed beyond its lifetime even without Redis, while one whose answer was lost lapses", async () => {
  const earlier = bmsc.tmgis();
  bmsc.tmgiLifetimeS = 3;
  bmsc.misbehave({ loseAnswers: { action: "allocate", count: 1 } });
  const before = await activate();
  expect(bmsc.tmgis()).toHaveLength(earlier.length + 2);
  cluster.redis[0]?.freeze();
  try {
    await expect.poll(() => asked("refresh").length).toBeGreaterThanOrEqual(3);
  } finally {
    cluster.redis[0]?.thaw();
  }
  await expect.poll(() => asked("refresh").length).toBeGreaterThanOrEqual(4);
  expect(bmsc.tmgis()).toEqual([...earlier, before.tmgi]);
  expect(await like(before.name, ACTIVE)).toMatchObject({ etag: before.etag });
  expect(changesAsked()).toEqual(["allocate", "allocate", "start"]);
});

test("a BM-SC that restarts is asked for everything again", async () => {
  const { name, tmgi } = await activate();
  await bmsc.restart();
  expect((await inStepWith(bmsc, name)).tmgi).not.toBe(tmgi);
  expect(await replica.metrics()).toMatch(/^mcxcast_bearer_bmsc_restarts_total\S* 1$/m);
});

test("one replica speaks at a time, and neither a new leader nor a Redis that lost its data raises our counter", async () => {
  const before = await activate();
  const next = await startReadyReplica(cluster, settings);
  expect(bmsc.peers()).toHaveLength(1);
  await cluster.redis[0]?.wipe();
  await bearerLike(next.api, before.name, ACTIVE);
  expect(await next.metrics()).toMatch(/^mcxcast_bearer_mb2c_leader\S* 0$/m);
  const other = await activate();
  await replica.stop();
  replica = next;
  await expect.poll(() => replica.metrics()).toMatch(/^mcxcast_bearer_mb2c_leader\S* 1$/m);
  await replica.api.updateBearer({ bearer: { name: other.name, serviceAreas: [4] } });
  await expect.poll(() => bmsc.bearers().map(({ serviceAreas }) => serviceAreas)).toContainEqual([4]);
  expect(bmsc.peers()).toHaveLength(1);
  expect(new Set(bmsc.requests.map(({ restartCounter }) => restartCounter)).size).toBe(1);
});

test("when all our state is lost, our counter rises and the BM-SC frees what we held", async () => {
  await activate();
  await replica.stop();
  await cluster.redis[0]?.wipe();
  // From here on, either BM-SC may serve us.
  replica = await startReadyReplica(cluster, { mb2c: { ...settings.mb2c, destinationHost: undefined } });
  await expect.poll(() => bmsc.tmgis()).toEqual([]);
});

describe("with a standby BM-SC", () => {
  test("bearers move to it when the first falls silent, and stay when that returns", async () => {
    const { name } = await inStepWith(bmsc, await create());
    bmsc.misbehave({ silent: true });
    const moved = await inStepWith(standby, name);
    bmsc.misbehave({});
    await bmsc.restart();
    await expect.poll(() => bmsc.peers()).toHaveLength(1);
    await activate();
    expect(standby.bearers()).toHaveLength(2);
    expect(grantsAt(standby)).toContainEqual(grantOf(moved));
  });

  test("a bearer is out of use while no BM-SC answers, and is taken up again as it was", async () => {
    const before = await activate();
    for (const each of [bmsc, standby]) each.misbehave({ resultCode: 3004 });
    await like(before.name, activating("the BM-SC cannot be reached: the peer is too busy"));
    standby.misbehave({});
    expect(grantOf(await like(before.name, ACTIVE))).toEqual(grantOf(before));
  });
});
