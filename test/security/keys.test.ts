// The security service in a process of its own, with keyrings standing in for edges.

import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { SecurityBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/security.js";
import { Key_Purpose, Key_State, KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import { parseSection } from "../../lib/platform/config/load.js";
import { Secret } from "../../lib/platform/config/secret.js";
import { connectGrpc } from "../../lib/platform/grpc/client.js";
import { msToDuration } from "../../lib/platform/grpc/values.js";
import { Keyring, type LegKey } from "../../lib/platform/keyring/index.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { openKeyMessage } from "../../lib/protocol/mikey/index.js";
import {
  deriveMaster,
  formatKeyId,
  generateTrafficKey,
  type KeyPurpose,
  SRTCP_HIGH_INDEX,
  SRTCP_INDEX_LIMIT,
  SrtcpReceiver,
  SrtcpSender,
} from "../../lib/protocol/srtp/index.js";
import { start } from "../../services/security/main.js";
import { MikeyPool } from "../../services/security/mikey-pool.js";
import { rewrap } from "../../services/security/rewrap.js";
import { Secrets } from "../../services/security/secrets.js";
import { type Settings, settingsSchema } from "../../services/security/settings.js";
import { Vault } from "../../services/security/vault.js";
import { type Cluster, startCluster } from "../../tools/lab/cluster/cluster.js";
import { Kms } from "../../tools/lab/kms/index.js";
import { failure, report, trailerOf, valueOf } from "./key-fixtures.js";

const KEK = "the key-encryption key of this test";
const SPARE_KEK = "the spare key-encryption key of this test";
const BLOCK = 8;

let cluster: Cluster;
let context: ServiceContext<unknown>;
const keyrings: Keyring[] = [];

const api = () => cluster.client(KeyServiceService);
const security = () => context.bus.client(SecurityBusServiceService);

beforeAll(async () => {
  const settings = {
    security: { keyEncryptionKey: KEK, spareKeyEncryptionKey: SPARE_KEK, csIds: { mscck: { mcvideo: 8 } } },
  };
  cluster = await startCluster({ services: ["security"], settings });
  context = await cluster.context("media");
});

afterAll(async () => {
  await Promise.all(keyrings.map((keyring) => keyring.close()));
  await cluster?.close();
});

function newEdge(transportSecret = context.shared.cluster.transportSecret): Keyring {
  const blockSizes = { unicast: BLOCK, multicast: BLOCK };
  const keyring = new Keyring({ bus: context.bus, log: context.log, transportSecret, blockSizes });
  keyrings.push(keyring);
  return keyring;
}

async function importKey(purpose: KeyPurpose, key = {}) {
  const traffic = generateTrafficKey(purpose, "mcvideo");
  const { name } = await api().importKey({ key, value: valueOf(traffic) });
  const master = deriveMaster(traffic);
  return { name, traffic, master, peer: new SrtcpSender(master) };
}

/** Sends through several blocks, waiting where the next has not come yet. */
async function sendMany(leg: LegKey, count = 2 * BLOCK): Promise<number[]> {
  const indexes: number[] = [];
  const fill = () => {
    for (let packet; indexes.length < count && (packet = leg.protect(report(1))); )
      indexes.push(trailerOf(packet).index);
    return indexes.length;
  };
  await expect.poll(fill, { interval: 5 }).toBe(count);
  return indexes;
}

describe("KeyService", () => {
  test("an import can be repeated, but not with another value, and shows no secret", async () => {
    const traffic = generateTrafficKey("csk", "mcvideo");
    const request = { keyId: "alice", value: valueOf(traffic) };
    const [key, ...repeats] = await Promise.all([1, 2, 3].map(() => api().importKey(request)));
    expect(key).toMatchObject({ name: "keys/alice", purpose: Key_Purpose.CSK, state: Key_State.ACTIVE });
    expect(key?.versions).toEqual([{ keyId: request.value.keyId, csId: 8, activateTime: expect.any(Date) }]);
    expect([...repeats, await api().getKey({ name: "keys/alice" })]).toEqual([key, key, key]);
    const other = { ...request, value: { ...request.value, key: Buffer.alloc(16) } };
    await expect(api().importKey(other)).rejects.toEqual(failure("KEY_EXISTS"));
  });

  const value = valueOf(generateTrafficKey("csk", "mcvideo"));
  test.each([
    { name: "a short key", request: { value: { ...value, key: Buffer.alloc(15) } }, message: /15 octets/ },
    { name: "no RAND", request: { value: { ...value, rand: Buffer.of() } }, message: /RAND/ },
    { name: "a bad key ID", request: { value: { ...value, keyId: "2" } }, message: /8 hex digits/ },
    {
      name: "another purpose's tag",
      request: { value, key: { purpose: Key_Purpose.SPK } },
      message: /begin with 3/,
    },
    { name: "a CSK with a group", request: { value, key: { group: "sip:g@x" } }, message: /key.group/ },
    {
      name: "an MKFC without one",
      request: { value: { ...value, keyId: "40000001" } },
      message: /key.group/,
    },
    { name: "a bad name", request: { value, keyId: "a/b" }, message: /key_id/ },
    { name: "no value", request: {}, message: /value/ },
  ])("refuses $name", async ({ request, message }) => {
    await expect(api().importKey(request)).rejects.toThrow(message);
  });

  test("of many that race for a group's MuSiK, one wins", async () => {
    const key = { purpose: Key_Purpose.MUSIK, group: "sip:race@example.org" };
    const results = await Promise.allSettled(
      ["a", "b", "c", "d"].map((id) => api().generateKey({ keyId: `race-${id}`, key })),
    );
    expect(results.filter(({ status }) => status === "fulfilled")).toHaveLength(1);
  });

  test("a retried rotation takes effect once, and a stale etag not at all", async () => {
    const { name, etag } = await api().generateKey({
      key: { purpose: Key_Purpose.MUSIK, group: "sip:retry@example.org" },
    });
    const rotated = await api().rotateKey({ name, etag, requestId: "r1" });
    expect(rotated.versions).toHaveLength(2);
    expect(await api().rotateKey({ name, etag, requestId: "r1" })).toEqual(rotated);
    await expect(api().revokeKey({ name, etag })).rejects.toEqual(failure("ETAG_CONFLICT"));
  });

  test("lists by purpose, in pages", async () => {
    const names = [(await importKey("gmk")).name, (await importKey("gmk")).name].sort();
    const request = { purpose: Key_Purpose.GMK, pageSize: 1 };
    const first = await api().listKeys(request);
    const second = await api().listKeys({ ...request, pageToken: first.nextPageToken });
    expect([...first.keys, ...second.keys].map(({ name }) => name)).toEqual(names);
    expect(
      (await security().readKeys({ names, withSecrets: true })).keys.flatMap((key) => key.versions),
    ).toEqual([]);
  });
});

describe("a leg's key", () => {
  test("protects both ways, and drops what is replayed, reflected, changed or clear", async () => {
    const { name, master, peer } = await importKey("csk");
    const edge = newEdge();
    const [leg, otherLeg] = [await edge.retain(name, "csk"), await edge.retain(name, "csk")];
    const [sent, received] = [leg.protect(report(1)) ?? Buffer.of(), peer.protect(report(1))];
    expect(trailerOf(sent).index).toBe(SRTCP_HIGH_INDEX);
    expect(new SrtcpReceiver([master]).unprotect(sent)).toEqual(report(1));

    const changed = Buffer.from(received).fill(9, 7, 8);
    const results = [changed, received, received, sent, report(1)].map((packet) => leg.unprotect(packet));
    expect(results).toEqual(["unauthenticated", report(1), "replayed", "reflected", "malformed"]);
    expect(otherLeg.unprotect(received)).toEqual(report(1));
  });

  test("is refused with the cause", async () => {
    const { name } = await importKey("csk");
    await expect(newEdge().retain("keys/nobody", "csk")).rejects.toEqual(failure("KEY_NOT_FOUND"));
    await expect(newEdge().retain(name, "spk")).rejects.toEqual(failure("KEY_INVALID"));
    const stranger = newEdge(new Secret("another transport secret, long enough"));
    await expect(stranger.retain(name, "csk")).rejects.toThrow(/transportSecret differs/);
    await stranger.close();
    await api().revokeKey({ name });
    await expect(newEdge().retain(name, "csk")).rejects.toEqual(failure("KEY_REFUSED"));
  });

  test("follows rotation, revocation and deletion", async () => {
    const { name, traffic, peer } = await importKey("spk");
    const leg = newEdge().retainLater(name, "spk");
    const inUse = () => leg.protect(report(1))?.readUInt32BE(28);
    await expect.poll(inUse).toBe(traffic.keyId);

    const next = generateTrafficKey("spk", "mcvideo");
    await api().rotateKey({ name, value: valueOf(next) });
    await expect.poll(inUse).toBe(next.keyId);
    expect(leg.unprotect(peer.protect(report(2)))).toEqual(report(2));

    const last = generateTrafficKey("spk", "mcvideo");
    await api().rotateKey({ name, value: valueOf(last), overlap: msToDuration(300) });
    await expect.poll(() => leg.unprotect(peer.protect(report(2)))).toBe("unknown_key");

    await api().deleteKey({ name });
    await expect.poll(() => leg.unprotect(report(2))).toBe("no_key");
    expect(inUse()).toBeUndefined();
  });
});

describe("multicast keys", () => {
  test("a group's MuSiK comes before its MKFC and the default, and its revocation leaves none", async () => {
    const [edge, group] = [newEdge(), "sip:fire@example.org"];
    const chosen = () => edge.groupSignallingKey("mcvideo", group)?.name;
    let name = "";
    for (const [purpose, key] of [
      ["musik", {}],
      ["mkfc", { group }],
      ["musik", { group }],
    ] as const) {
      ({ name } = await importKey(purpose, key));
      await expect.poll(chosen).toBe(name);
    }
    expect(edge.groupSignallingKey("mcptt", group)).toBeUndefined();
    await api().revokeKey({ name });
    await expect.poll(chosen).toBeUndefined();
    await api().deleteKey({ name });
    await expect.poll(chosen).toMatch(/mkfc/);
  });

  test("a new version waits for its time, and listeners hear when it comes", async () => {
    const { name, traffic } = await importKey("mscck", { bearer: "bearers/slow" });
    const edge = newEdge();
    const changes = new Map<number | undefined, number>();
    edge.onChange(() => {
      const keyId = edge.subchannelControlKey("bearers/slow")?.keyId;
      if (!changes.has(keyId)) changes.set(keyId, Date.now());
    });
    await expect.poll(() => changes.has(traffic.keyId)).toBe(true);
    const [, next] = (await api().rotateKey({ name, activateDelay: msToDuration(600) })).versions;
    const since = () => changes.get(Number.parseInt(next?.keyId ?? "", 16)) ?? 0;
    await expect.poll(since).toBeGreaterThanOrEqual(next?.activateTime?.getTime() ?? Number.NaN);
  });

  test("an edge that gains a bearer goes above its last owner", async () => {
    await importKey("mscck", { bearer: "bearers/moved" });
    const next = (edge: Keyring) => edge.subchannelControlKey("bearers/moved")?.protect(report(1));
    const heir = newEdge();
    await expect.poll(() => next(heir)).toBeDefined();
    const owner = newEdge();
    await expect.poll(() => next(owner)).toBeDefined();
    await heir.refreshMulticastIndexes("bearers/moved");
    expect(trailerOf(next(heir)).index).toBeGreaterThan(trailerOf(next(owner)).index);
  });

  test("indexes end at 2^31, and a generated key is replaced before that", async () => {
    const { name, versions } = await api().generateKey({
      key: { purpose: Key_Purpose.MSCCK, bearer: "bearers/worn" },
    });
    const request = { name, keyId: Number.parseInt(versions[0]?.keyId ?? "", 16), count: 100 };
    const first = SRTCP_INDEX_LIMIT - 10;
    expect(await security().reserveIndexes({ ...request, floor: first })).toEqual({ first, count: 10 });
    await expect(security().reserveIndexes(request)).rejects.toEqual(failure("SRTCP_INDEX_EXHAUSTED"));
    await expect.poll(async () => (await api().getKey({ name })).versions.length).toBe(2);
    await api().deleteKey({ name });
  });
});

describe("delivery", () => {
  const kms = new Kms();
  const [server, user] = ["sip:pf@example.org", "sip:alice@example.org"];

  test("takes only KMS material that belongs together, and gives a user an MSCCK with its CS-ID", async () => {
    const { name, traffic } = await importKey("mscck", { bearer: "bearers/delivered" });
    const build = () =>
      security().buildKeyMessage({ name, keyId: traffic.keyId, user }, { timeoutMs: 20_000 });
    await expect(build()).rejects.toEqual(failure("KMS_MATERIAL_NOT_FOUND"));

    const material = kms.material(server);
    const importing = (changes: object) => api().importKmsMaterial({ material: { ...material, ...changes } });
    await expect(importing({ serverUri: user })).rejects.toEqual(failure("KMS_MATERIAL_INVALID"));
    await expect(importing(kms.material(server, 0))).rejects.toEqual(failure("KMS_MATERIAL_EXPIRED"));
    await importing({});
    expect((await api().getKmsMaterial({})).signingKeys).toMatchObject([{ secretSigningKey: Buffer.of() }]);

    const recipient = { community: kms.community, keys: [kms.provision(user)], sender: server };
    expect(openKeyMessage((await build()).message, recipient)).toMatchObject({ ...traffic, csId: 8 });
  });

  test("never hands out a unicast key", async () => {
    const { name, traffic } = await importKey("spk");
    await expect(security().buildKeyMessage({ name, keyId: traffic.keyId, user })).rejects.toEqual(
      failure("KEY_DENIED"),
    );
  });

  test("refuses work beyond its queue, and ends what waits when it closes", async () => {
    const pool = new MikeyPool({ workers: 1, queue: 1 });
    const task = { kind: "check", community: kms.community, signers: [] } as const;
    const results = Promise.allSettled([1, 2, 3].map(() => pool.run(task, new AbortController().signal)));
    await pool.close();
    const reasons = ["MIKEY_UNAVAILABLE", "MIKEY_UNAVAILABLE", "MIKEY_QUEUE_FULL"];
    expect(await results).toMatchObject(reasons.map((reason) => ({ reason: { reason } })));
  });
});

describe("another replica", () => {
  async function startReplica(section: object) {
    const replica = await cluster.context("security", parseSection(settingsSchema, section), { start });
    const client = connectGrpc(KeyServiceService, replica.grpcAddress);
    onTestFinished(async () => {
      client.close();
      await replica.stop();
    });
    return { client, instance: replica.instanceId };
  }

  test("without a key-encryption key starts, and names the setting when it refuses a key", async () => {
    const { client } = await startReplica({});
    const value = valueOf(generateTrafficKey("csk", "mcptt"));
    await expect(client.importKey({ value })).rejects.toThrow(/security.keyEncryptionKey/);
  });

  test("sees each change at once, and never gives out the first one's indexes", async () => {
    const { client, instance } = await startReplica({ keyEncryptionKey: KEK });
    const { name, traffic } = await importKey("spk");
    expect(await client.getKey({ name })).toEqual(await api().getKey({ name }));

    const request = { name, keyId: traffic.keyId, count: 100 };
    const instances = Array.from({ length: 12 }, (_, turn) => (turn % 2 ? instance : "security-0"));
    const blocks = await Promise.all(
      instances.map((instance) => security().reserveIndexes(request, { instance, timeoutMs: 20_000 })),
    );
    const firsts = blocks.map(({ first }) => first).sort((a, b) => a - b);
    expect(
      Math.min(...firsts.slice(1).map((first, place) => first - (firsts[place] ?? 0))),
    ).toBeGreaterThanOrEqual(100);
  });
});

describe("the key-encryption key", () => {
  const vaultOf = (section: object) => new Vault(parseSection(settingsSchema, section));

  test("is changed by a replica that has it, while one that holds it as the spare goes on", async () => {
    const { name, master } = await importKey("csk");
    const secrets = new Secrets((await cluster.context("security")) as ServiceContext<Settings>);
    const run = (section: object) => rewrap(secrets, vaultOf(section), new AbortController().signal);
    const next = { keyEncryptionKey: SPARE_KEK };

    const { rewrapped, unreadable } = await run(next);
    expect(rewrapped).toBe(0);
    expect(unreadable).toBeGreaterThan(0);
    expect(await run({ ...next, spareKeyEncryptionKey: KEK })).toEqual({
      rewrapped: unreadable,
      unreadable: 0,
    });
    expect(await run(next)).toEqual({ rewrapped: 0, unreadable: 0 });

    const leg = await newEdge().retain(name, "csk");
    expect(new SrtcpReceiver([master]).unprotect(leg.protect(report(1)) ?? Buffer.of())).toEqual(report(1));
    expect(await api().rewrapKeys({})).toEqual({ rewrapped: unreadable, unreadable: 0 });
  });
});

describe("after losses", () => {
  const replica = () => cluster.replica("security", 0);
  const freshLeg = async (name: string) => {
    const edge = newEdge();
    let leg: LegKey | undefined;
    await expect.poll(async () => (leg = await edge.retain(name, "spk"))).toBeDefined();
    return leg ?? edge.retain(name, "spk");
  };

  test("a key that is deleted and imported again goes on from its mark", async () => {
    const { name, traffic } = await importKey("spk");
    const before = await sendMany(await freshLeg(name));
    await api().deleteKey({ name });
    const again = await api().importKey({ keyId: "renamed", value: valueOf(traffic) });
    expect(Math.min(...(await sendMany(await freshLeg(again.name))))).toBeGreaterThan(Math.max(...before));
  });

  test("an SPK keeps working, and no index comes twice, whichever store is lost with the service", {
    timeout: 180_000,
  }, async () => {
    await Promise.all(keyrings.splice(0).map((keyring) => keyring.close()));
    const [spk, revoked, deleted] = [await importKey("spk"), await importKey("csk"), await importKey("csk")];
    await api().revokeKey({ name: revoked.name });
    await api().deleteKey({ name: deleted.name });
    const [redis, nats] = [cluster.redis[0], cluster.nats[0]];
    const old = await freshLeg(spk.name);
    const indexes = await sendMany(old);
    const sendFromOldAndNewEdge = async () =>
      indexes.push(...(await sendMany(await freshLeg(spk.name))), ...(await sendMany(old)));

    await redis?.kill();
    await sendFromOldAndNewEdge();

    await replica().kill();
    await redis?.wipe();
    await replica().start();
    await sendFromOldAndNewEdge();
    await expect.poll(() => api().getKey({ name: revoked.name })).toMatchObject({ state: Key_State.REVOKED });
    await expect(api().getKey({ name: deleted.name })).rejects.toEqual(failure("KEY_NOT_FOUND"));

    await replica().kill();
    await nats?.wipe();
    await replica().start();
    await sendFromOldAndNewEdge();

    // Both stores at once: the service writes back what it remembers.
    await Promise.all([redis?.wipe(), nats?.wipe()]);
    await sendFromOldAndNewEdge();
    await expect
      .poll(() => api().getKey({ name: spk.name }))
      .toMatchObject({ versions: [{ keyId: formatKeyId(spk.traffic.keyId) }] });

    expect(new Set(indexes).size).toBe(indexes.length);
  });
});
