import { afterAll, beforeAll, expect, test, vi } from "vitest";
import {
  BearerBusServiceService,
  ReadBearersResponse,
} from "../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { SubchannelBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/subchannel.js";
import { Bearer, Bearer_Layout } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { ServiceKind } from "../../lib/api/generated/mcxcast/v1/common.js";
import { SubchannelServiceService } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import { BEARERS_CHANGED } from "../../lib/api/topics.js";
import { pause } from "../../lib/platform/backoff.js";
import { LEASE_MS } from "../../lib/platform/store/lease-grace.js";
import { type Cluster, type LabContext, startCluster } from "../../tools/lab/cluster/cluster.js";
import { ask } from "../../tools/lab/cluster/infrastructure.js";

let cluster: Cluster;
let peer: LabContext<undefined>;
const bearers = new Map<string, Bearer>();

beforeAll(async () => {
  cluster = await startCluster({ services: ["subchannel"], replicas: { subchannel: 2 } });
  peer = await cluster.context("bearer");
  const { readBearers } = BearerBusServiceService;
  peer.bus.serve(
    { readBearers },
    { readBearers: () => ReadBearersResponse.fromPartial({ bearers: [...bearers.values()] }) },
  );
});
afterAll(() => cluster.close());

/** No hint is sent: the service reads the bearers again when it misses one. */
function addBearer(id: string, range: object, more: object = {}): void {
  const subchannelRange = {
    firstAddress: "239.1.0.1",
    addressCount: 1,
    firstPort: 41_000,
    sharedControlPort: 40_102,
    ...range,
  };
  const name = `bearers/${id}`;
  const etag = JSON.stringify(range);
  bearers.set(
    id,
    Bearer.fromPartial({
      name,
      etag,
      service: 1,
      layout: Bearer_Layout.CONTROL_SSRC,
      subchannelRange,
      ...more,
    }),
  );
}

const edge = () => peer.bus.client(SubchannelBusServiceService);
const api = (index = 0) => cluster.client(SubchannelServiceService, index);
const PATIENT = { timeoutMs: 10_000 };
const allocate = (id: string, conversationId: string, instance?: string) =>
  edge().allocateSubchannel(
    { bearer: `bearers/${id}`, conversationId, session: "sessions/s", group: "sip:g" },
    { ...PATIENT, instance },
  );
const release = ({ request }) => edge().releaseSubchannel(request, PATIENT);
const renew = async (...leases: object[]) =>
  (await edge().renewSubchannels({ leases }, PATIENT)).lostConversationIds;
const block = ({ subchannel }) => `${subchannel.address}:${subchannel.audioPort - 4}`;
const used = async (id: string) => (await api().getPool({ name: `pools/${id}` })).usedCount;

test("leases a subchannel once for each conversation, and shows it", async () => {
  addBearer("video", { blockCount: 4 }, { fec: {} });
  const held = await allocate("video", "a");
  expect(held.subchannel).toEqual({
    address: "239.1.0.1",
    controlPort: 40_102,
    controlSsrc: expect.toSatisfy((ssrc) => ssrc > 0),
    videoPort: 41_002,
    audioPort: 41_004,
    fecPort: 41_006,
  });
  expect(await allocate("video", "a")).toEqual(held);
  expect(await api().getPool({ name: "pools/video" })).toMatchObject({
    freeCount: 3,
    usedCount: 1,
    usedSsrcCount: 1,
  });
  const { leases } = await api().listLeases({ parent: "pools/-" });
  expect(leases).toMatchObject([
    { name: "pools/video/leases/a", session: "sessions/s", group: "sip:g", subchannel: held.subchannel },
  ]);
  expect(await api(1).getLease({ name: leases[0].name })).toEqual(leases[0]);
  expect(await cluster.replica().metric("mcxcast_subchannel_pool_entries", { state: "used" })).toBe(1);

  await release(held);
  await release(held);
  await expect(api().getLease({ name: leases[0].name })).rejects.toMatchObject({ reason: "LEASE_NOT_FOUND" });
  await expect(api().listLeases({ parent: "pools/none" })).rejects.toMatchObject({
    reason: "POOL_NOT_FOUND",
  });
  await expect(allocate("video", "a/b")).rejects.toMatchObject({ reason: "ID_INVALID" });
});

test("an MCPTT subchannel has a control port of its own, no SSRC and no video", async () => {
  addBearer(
    "voice",
    { firstAddress: "ff3e::8000:1", blockCount: 1 },
    { service: ServiceKind.MCPTT, layout: Bearer_Layout.PUBLISHED },
  );
  const held = await allocate("voice", "a");
  expect(held.subchannel).toEqual({
    address: "ff3e::8000:1",
    controlPort: 41_000,
    controlSsrc: 0,
    videoPort: 0,
    audioPort: 41_004,
    fecPort: 0,
  });
  await release(held);
});

test("replicas that race for the last entries never share one", async () => {
  addBearer("race", { addressCount: 2, blockCount: 5 });
  for (let round = 0; round < 3; round++) {
    const results = await Promise.allSettled(
      Array.from({ length: 30 }, (_, index) =>
        allocate("race", `c${round}-${index}`, `subchannel-${index % 2}`),
      ),
    );
    const held = results.flatMap((result) => result.value ?? []);
    expect(held).toHaveLength(10);
    expect(new Set(held.map(block)).size).toBe(10);
    expect(new Set(held.map(({ subchannel }) => subchannel.controlSsrc)).size).toBe(10);
    expect(new Set(results.flatMap((result) => result.reason?.reason ?? []))).toEqual(
      new Set(["POOL_EXHAUSTED"]),
    );
    await Promise.all(held.map(release));
  }
  expect(await used("race")).toBe(0);
});

test("the longest unused entry goes first", async () => {
  addBearer("order", { blockCount: 4 });
  const [a, b, c] = [
    await allocate("order", "a"),
    await allocate("order", "b"),
    await allocate("order", "c"),
  ];
  for (const held of [b, c, a]) await release(held);
  const next = [];
  for (const id of "defg") next.push(await allocate("order", id));
  expect(next.map(block)).toEqual(["239.1.0.1:41024", ...[b, c, a].map(block)]);
  await Promise.all(next.map(release));
});

test("a range that moves under a lease gives none of its ports to another", async () => {
  addBearer("moved", { blockCount: 1 });
  const old = await allocate("moved", "old");
  addBearer("moved", { firstPort: 41_004, blockCount: 2 });
  peer.bus.publish(BEARERS_CHANGED, {});
  const fresh = await vi.waitFor(() => allocate("moved", "fresh"), 10_000);
  expect(block(fresh)).toBe("239.1.0.1:41012");
  await expect(allocate("moved", "more")).rejects.toMatchObject({ reason: "POOL_EXHAUSTED" });
  await release(old);
  const last = await vi.waitFor(() => allocate("moved", "more"), 10_000);
  expect(block(last)).toBe("239.1.0.1:41004");
  await Promise.all([fresh, last].map(release));
  expect(String(await ask(cluster.redis[0], ["KEYS", "mcxcast:subchannel:*"]))).not.toMatch(
    /places|records|expiries|holders|counts/,
  );
});

test("after Redis is emptied nothing is granted until holders have written back", async () => {
  addBearer("wiped", { blockCount: 2 });
  const [kept, silent] = [await allocate("wiped", "kept"), await allocate("wiped", "silent")];
  await ask(cluster.redis[0], ["FLUSHALL"]);
  await expect(allocate("wiped", "new")).rejects.toMatchObject({ reason: "LEASES_UNAVAILABLE" });
  const granted = await vi.waitFor(
    async () => {
      expect(await renew(kept)).toEqual([]);
      return allocate("wiped", "new");
    },
    { timeout: 20_000, interval: 200 },
  );
  expect(block(granted)).toBe(block(silent));
  expect(await renew(kept, silent, granted)).toEqual(["silent"]);
  await Promise.all([kept, granted].map(release));
});

test("after a restart of Redis, a lease that nobody renews gives way to one that is written back", async () => {
  const held = await allocate("voice", "released");
  await cluster.redis[0].restart();
  const successor = { ...held, request: { ...held.request, conversationId: "successor" } };
  const instance = "subchannel-0";
  await expect
    .poll(() => edge().renewSubchannels({ leases: [successor, held] }, { instance }))
    .toEqual({ lostConversationIds: ["released"] });
  await edge().releaseSubchannel(successor.request, { instance });
});

test("leases outlast an outage of NATS, and lapse only once renewals could have come", async () => {
  const renewed = await vi.waitFor(() => allocate("video", "renewed"), { timeout: 20_000, interval: 200 });
  await allocate("video", "abandoned");
  await cluster.nats[0].kill();
  await pause(LEASE_MS + 700);
  expect(await used("video")).toBe(2);
  expect((await cluster.replica().get("/healthz")).status).toBe(200);

  await cluster.nats[0].start();
  await pause(1000);
  expect(await used("video")).toBe(2);
  await vi.waitFor(
    async () => {
      expect(await renew(renewed)).toEqual([]);
      expect((await api().listLeases({ parent: "pools/video" })).leases).toMatchObject([
        { name: "pools/video/leases/renewed" },
      ]);
    },
    { timeout: 20_000, interval: 250 },
  );
});
