// Protected calls through a whole cluster whose API needs tokens.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Client, credentials } from "@grpc/grpc-js";
import { connect } from "nats";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { Key_Purpose, KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import { includesRole, ROLES } from "../../lib/platform/grpc/roles.js";
import { msToDuration } from "../../lib/platform/grpc/values.js";
import { SERVED_BY } from "../../lib/platform/service/names.js";
import { encodeTransmissionControl } from "../../lib/protocol/rtcp/index.js";
import {
  deriveMaster,
  generateTrafficKey,
  readSrtcpTrailer,
  SRTCP_HIGH_INDEX,
  SrtcpSender,
  type TrafficKey,
} from "../../lib/protocol/srtp/index.js";
import { type Lab, type LabBearer, type LabCall, startLab } from "../../tools/lab/index.js";
import { type Channel, LabLeg } from "../../tools/lab/leg.js";
import { buildLibsrtp } from "../support/libsrtp.js";
import { failure, report, trailerOf, valueOf } from "./key-fixtures.js";
import { knock, leastRole, publicMethods, TOKENS } from "./roles.js";

const libsrtp = buildLibsrtp();
const onTheBus: Buffer[] = [];
let lab: Lab;
let stopListening = async () => {};

const keys = (token = TOKENS.operator) => lab.cluster.client(KeyServiceService, 0, { token });
const edge = () => lab.cluster.replica("media");
const dropped = (reason: string) => edge().metric("mcxcast_media_dropped_packets_total", { reason });

beforeAll(async () => {
  const tokens = ROLES.map((role) => ({ name: `our-${role}`, role, token: TOKENS[role] }));
  const settings = { grpc: { tokens }, log: { level: "debug" } };
  lab = await startLab({ secure: true, cluster: { settings, clientOptions: { token: TOKENS.operator } } });
  const nats = await connect({ servers: `127.0.0.1:${lab.cluster.nats[0]?.port}` });
  nats.subscribe(">", { callback: (_, message) => onTheBus.push(Buffer.from(message.data)) });
  stopListening = () => nats.close();
});

afterAll(async () => {
  libsrtp.close();
  await stopListening();
  await lab?.close();
});

describe("roles", () => {
  test("every RPC lets in its role and those above, and nobody else", async () => {
    const callers = [
      ...ROLES.map((role) => ({ role, token: TOKENS[role] })),
      { token: undefined },
      { token: "unknown" },
    ];
    const methods = publicMethods();
    const [got, wanted]: Record<string, string[]>[] = [{}, {}];
    for (const replica of lab.cluster.replicas()) {
      const client = new Client(replica.grpcAddress, credentials.createInsecure());
      onTestFinished(() => client.close());
      for (const { service, method } of methods) {
        if ((SERVED_BY[service] ?? replica.service) !== replica.service) continue;
        const row = `${method} on ${replica.service}`;
        got[row] = await Promise.all(
          callers.map(({ token }) => knock(client, `/${service}/${method}`, token)),
        );
        wanted[row] = callers.map((caller) => {
          if (!("role" in caller)) return "UNAUTHENTICATED";
          return includesRole(caller.role, leastRole(method)) ? "INVALID_ARGUMENT" : "PERMISSION_DENIED";
        });
      }
    }
    expect(got).toEqual(wanted);
    expect(Object.keys(got).length).toBeGreaterThan(methods.length);
  });

  test("call control changes a CSK, but not the keys that all calls share", async () => {
    const callControl = keys(TOKENS["call-control"]);
    const newValue = (purpose: "csk" | "spk" | "musik") => valueOf(generateTrafficKey(purpose, "mcvideo"));
    const { name } = await callControl.importKey({ value: newValue("csk") });
    await callControl.rotateKey({ name, value: newValue("csk") });
    await callControl.revokeKey({ name });
    await callControl.deleteKey({ name });

    const spk = await keys().importKey({ value: newValue("spk") });
    const attempts = [
      callControl.importKey({ value: newValue("spk") }),
      callControl.importKey({ value: newValue("musik") }),
      callControl.rotateKey({ name: spk.name, value: newValue("spk") }),
      callControl.revokeKey(spk),
      callControl.deleteKey(spk),
    ];
    expect(await Promise.allSettled(attempts)).toMatchObject(
      attempts.map(() => ({ reason: failure("KEY_DENIED") })),
    );
    const audited = new RegExp(`"method":"RevokeKey","caller":"our-call-control".*"resource":"${name}"`);
    await expect.poll(() => lab.cluster.replica("security").logs()).toMatch(audited);
  });
});

describe("a private call", () => {
  const SSRC = 0x1234;
  const request = encodeTransmissionControl({ service: "mcvideo", type: "request", ssrc: SSRC });
  /** Everything that the edge has sent to any of these peers. */
  const sentByEdge: Buffer[] = [];
  let csk: { name: string; value: TrafficKey };
  let spk: typeof csk;

  async function openPeer() {
    const [leg, received] = [new LabLeg(), [] as Buffer[]];
    await leg.open(["video", "control"], (_, datagram) => {
      received.push(datagram);
      if (trailerOrNothing(datagram)) sentByEdge.push(datagram);
    });
    onTestFinished(() => leg.close());
    return { leg, received };
  }
  const trailerOrNothing = (datagram: Buffer) =>
    datagram.readUInt8(1) >= 200 ? readSrtcpTrailer(datagram) : undefined;

  async function openCall() {
    const [client, server] = [await openPeer(), await openPeer()];
    const { name } = await lab.sessions.createSession({ session: {} });
    const { clientLeg, controllingLeg } = await lab.sessions.createMember({
      parent: name,
      member: {
        user: "sip:alice@example.org",
        clientLeg: client.leg.offer(csk.name),
        controllingLeg: server.leg.offer(spk.name),
      },
    });
    client.leg.connect(clientLeg);
    server.leg.connect(controllingLeg);
    return { client, server, end: () => lab.sessions.deleteSession({ name }) };
  }

  beforeAll(async () => {
    if (!lab.keys) throw new Error("the lab is not secure");
    [csk, spk] = [await lab.keys.makeLegKey("csk", "mcvideo"), await lab.keys.makeLegKey("spk", "mcvideo")];
  });

  test("goes from libsrtp under one key to libsrtp under the other, and leaves RTP alone", async () => {
    const { client, server, end } = await openCall();
    const media = Buffer.from("80600001000000000000123400112233445566778899", "hex");
    for (const [from, fromKey, to, toKey] of [
      [client, csk, server, spk],
      [server, spk, client, csk],
    ] as const) {
      const plain = [request, report(SSRC)];
      const sealed = libsrtp.run("protect", "rtcp", deriveMaster(fromKey.value), plain);
      const sends: [Channel, Buffer | string | undefined][] = [
        ["control", sealed[0]],
        ["video", sealed[1]],
        ["video", media],
      ];
      for (const [place, [channel, packet]] of sends.entries()) {
        from.leg.send(channel, Buffer.from(packet ?? ""));
        await expect.poll(() => to.received.length).toBe(place + 1);
      }
      expect(libsrtp.run("unprotect", "rtcp", deriveMaster(toKey.value), to.received.slice(0, 2))).toEqual(
        plain,
      );
      expect(to.received[2]).toEqual(media);
    }
    await end();
  });

  test("drops and counts what is changed, replayed, reflected or in clear", async () => {
    const { client, server, end } = await openCall();
    const [handset, controlling] = [csk, spk].map(
      ({ value }) => new SrtcpSender(deriveMaster(value), 100),
    ) as [SrtcpSender, SrtcpSender];
    const good = handset.protect(request);
    client.leg.send("control", good);
    server.leg.send("control", controlling.protect(request));
    await expect.poll(() => [server.received.length, client.received.length]).toEqual([1, 1]);

    const changed = handset.protect(request);
    changed.writeUInt8(changed.readUInt8(9) ^ 1, 9);
    const bad = {
      unauthenticated: changed,
      replayed: good,
      reflected: client.received[0] ?? Buffer.of(),
      malformed: request,
      unknown_key: controlling.protect(request),
    };
    for (const [reason, packet] of Object.entries(bad)) {
      const before = await dropped(reason);
      client.leg.send("control", packet);
      await expect.poll(() => dropped(reason), { message: reason }).toBe(before + 1);
    }
    client.leg.send("control", handset.protect(request));
    await expect.poll(() => server.received.length).toBe(2);
    await end();
  });

  test("never sees an index twice, though the edge restarts, SSRCs are reused and Redis is wiped", {
    timeout: 180_000,
  }, async () => {
    const [handset, controlling] = [csk, spk].map(
      ({ value }) => new SrtcpSender(deriveMaster(value), 1000),
    ) as [SrtcpSender, SrtcpSender];
    const exchange = async ({ client, server }: Awaited<ReturnType<typeof openCall>>) => {
      const before = [client.received.length, server.received.length] as const;
      const sendAndCount = () => {
        client.leg.send("video", handset.protect(report(SSRC)));
        server.leg.send("video", controlling.protect(report(SSRC)));
        return Math.min(client.received.length - before[0], server.received.length - before[1]);
      };
      await expect.poll(sendAndCount).toBeGreaterThan(4);
    };
    const first = await openCall();
    await exchange(first);
    await edge().kill();
    await edge().start();
    await exchange(first);
    await first.end();

    await Promise.all([edge().kill(), lab.cluster.replica("security").kill()]);
    await lab.cluster.redis[0]?.wipe();
    await Promise.all([edge().start(), lab.cluster.replica("security").start()]);
    await expect
      .poll(async () => (await lab.sessions.createSession({ sessionId: "probe", session: {} })).name)
      .toBeDefined();
    const second = await openCall();
    await exchange(second);
    await second.end();

    for (const { value } of [csk, spk]) {
      const trailers = sentByEdge
        .map(trailerOf)
        .filter(({ keyId, ssrc }) => keyId === value.keyId && ssrc === SSRC);
      const indexes = trailers.map(({ index }) => index);
      expect(indexes.length).toBeGreaterThan(15);
      expect(indexes[0]).toBe(SRTCP_HIGH_INDEX);
      expect(indexes).toEqual([...new Set(indexes)].sort((a, b) => a - b));
    }
  });
});

describe("a group call on a secure bearer", () => {
  let bearer: LabBearer;
  let call: LabCall;
  const MUSIK = "keys/musik-mcvideo";
  const lastKeyId = (kind: "map" | "control") =>
    readSrtcpTrailer(bearer.seenOf(kind).at(-1)?.payload ?? Buffer.of())?.keyId;
  const newestId = async (name: string) =>
    Number.parseInt((await keys().getKey({ name })).versions.at(-1)?.keyId ?? "", 16);

  /** Grants the floor to someone new, and returns the path by which each handset heard of it. */
  let grants = 0;
  async function grant(): Promise<(string | undefined)[]> {
    const before = call.handsets.map(({ control }) => control.length);
    call.controlling.grant({ transmitter: call.transmitter(`sip:camera-${++grants}@example.org`) });
    const paths = () => call.handsets.map(({ control }, place) => control[before[place] ?? 0]?.path);
    await vi.waitUntil(() => !paths().includes(undefined), { timeout: 15_000, interval: 10 });
    return paths();
  }

  beforeAll(async () => {
    bearer = await lab.createBearer({ id: "cell", bearer: { secure: true } });
    call = await lab.createCall({ members: 2, listeners: 1, bearer, session: { minListeners: 1 } });
    await grant();
    await call.untilPath("BROADCAST");
  });

  test("has its keys made for it and delivered over SIP", async () => {
    await expect.poll(grant).toEqual(["broadcast", "unicast"]);
    expect([lastKeyId("map"), lastKeyId("control")]).toEqual([
      await newestId("keys/mscck-cell"),
      await newestId(MUSIK),
    ]);
  });

  test("loses no media while its keys are rotated", async () => {
    const flow = call.sendNumbered({ packetsPerSecond: 50 });
    for (const name of ["keys/mscck-cell", MUSIK])
      await keys().rotateKey({ name, activateDelay: msToDuration(1000) });
    await expect.poll(() => lastKeyId("map")).toBe(await newestId("keys/mscck-cell"));
    await expect.poll(() => call.listeners[0]?.receiver.keys.get(lastKeyId("map") ?? 0)).toBeDefined();
    await flow.stop();
    await call.untilDelivered();
    expect(call.handsets.map((handset) => handset.tally().missing)).toEqual([[], []]);
    const musik = await newestId(MUSIK);
    await expect
      .poll(async () => [await grant(), lastKeyId("control")])
      .toEqual([["broadcast", "unicast"], musik]);
  });

  test("sends control by unicast while a member has not confirmed the group's MuSiK, or it is revoked", async () => {
    const notification = lab.cluster.replica("notification");
    notification.freeze();
    const { name } = await keys().generateKey({ key: { purpose: Key_Purpose.MUSIK, group: call.group } });
    const explanation = async () => (await call.readMembers())[0]?.explanation;
    await expect.poll(explanation).toMatch(/not confirmed the MuSiK/);
    expect(await grant()).toEqual(["unicast", "unicast"]);
    notification.thaw();
    await expect.poll(grant).toEqual(["broadcast", "unicast"]);
    expect(lastKeyId("control")).toBe(await newestId(name));

    await keys().revokeKey({ name });
    await expect.poll(grant).toEqual(["unicast", "unicast"]);
  });

  test("goes on by unicast when the MSCCK is revoked, and nothing was ever on the air in clear", async () => {
    const flow = call.sendNumbered({ packetsPerSecond: 50 });
    await keys().revokeKey({ name: "keys/mscck-cell" });
    await call.untilPath("UNICAST");
    await flow.stop();
    await call.untilDelivered();
    expect(call.handsets.map((handset) => handset.tally().missing)).toEqual([[], []]);

    const control = bearer.seen.filter(({ kind }) => kind !== "rtp").map(({ payload }) => payload);
    expect(control.filter((packet) => !lab.keys?.unprotect(packet))).toEqual([]);
    expect(new Set(control.map((packet) => JSON.stringify(trailerOf(packet)))).size).toBe(control.length);
    expect(call.controlling.rejectedCount).toBe(0);
  });

  test("returns to the bearer when the MSCCK is rotated", async () => {
    const flow = call.sendNumbered({ packetsPerSecond: 50 });
    await keys().rotateKey({ name: "keys/mscck-cell" });
    await call.untilPath("BROADCAST");
    await flow.stop();
    await call.untilDelivered();
    expect(call.handsets.map((handset) => handset.tally().missing)).toEqual([[], []]);
  });

  test("takes its MSCCK with it when it is deleted", async () => {
    await call.close();
    await bearer.delete();
    await expect.poll(async () => (await keys().listKeys({ purpose: Key_Purpose.MSCCK })).keys).toEqual([]);
  });
});

test("no key is in a log, on the bus, in JetStream or in Redis", async () => {
  const { store } = await lab.cluster.context("security");
  await store.command(["CONFIG", "SET", "rdbcompression", "no"]);
  await store.command(["SAVE"]);
  const files = readdirSync(lab.cluster.directory, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name));
  const places = {
    logs: files.filter((path) => path.endsWith(".log")).map((path) => readFileSync(path)),
    redis: files.filter((path) => path.endsWith(".rdb")).map((path) => readFileSync(path)),
    jetStream: files.filter((path) => path.endsWith(".blk")).map((path) => readFileSync(path)),
    bus: onTheBus,
  };
  const known = lab.keys?.all ?? [];
  const secrets = known.flatMap((traffic) => [
    traffic.key,
    deriveMaster(traffic).key,
    deriveMaster(traffic).salt,
  ]);
  const spellings = secrets.flatMap((secret) => [
    secret,
    secret.toString("hex"),
    secret.toString("base64").slice(0, 16),
    secret.join(),
  ]);
  expect(known.length).toBeGreaterThan(8);
  for (const [place, contents] of Object.entries(places)) {
    const all = Buffer.concat(contents);
    // Their names are there, so this is the right place to look.
    expect(all.includes("keys/spk-"), place).toBe(true);
    expect(
      spellings.filter((spelling) => all.includes(spelling)),
      place,
    ).toEqual([]);
  }
});
