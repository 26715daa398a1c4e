import { afterAll, beforeAll, expect, test } from "vitest";
import { Bearer_Layout, BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { EdgeServiceService } from "../../lib/api/generated/mcxcast/v1/edge.js";
import {
  Mapping_State,
  Member_Path,
  Session_Ingress,
  Session_Placement,
} from "../../lib/api/generated/mcxcast/v1/session.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { app, openBearer, openCall, openPeer, reason, rtp, untilEdgesMeet } from "./peers.js";

// TS 24.581 §9.2.3: the transmitting user "sip:a@b" (field 4), and a field that no release defines.
const TAKEN_FIELDS = "04 07 7369703a614062 000000  63 02 abcd";
const taken = (firstOctet, ssrc) => app(firstOctet, ssrc, "MCV1", TAKEN_FIELDS);
const idle = (firstOctet, ssrc) => app(firstOctet, ssrc, "MCV1", "08 02 0001");
const u32 = (value) => value.toString(16).padStart(8, "0");
const ofSubtype = (packets, subtype) =>
  packets.filter((packet) => packet[0] === 0x80 + subtype && packet.includes("MCV3"));

let cluster;

beforeAll(async () => {
  cluster = await startCluster({
    services: ["bearer", "subchannel", "media"],
    replicas: { media: 2 },
    settings: { media: { holdDown: "1s" } },
    replicaSettings: (_, index) => (index === 1 ? { media: { controlRepeat: "50ms" } } : undefined),
  });
  await untilEdgesMeet(cluster);
});
afterAll(() => cluster?.close());

const call = (members, options = {}) => openCall(cluster, members, { edge: "edges/media-0", ...options });

test.each([
  { layout: "CONTROL_SSRC", length: "1a" },
  { layout: "PUBLISHED", length: "16" },
])("9.3.4: the Map in the $layout layout says where the media goes", async ({ layout, length }) => {
  const bearer = await openBearer(cluster, { layout: Bearer_Layout[layout] });
  const { members, putOnAir } = await call(2, { session: { group: "sip:g@x.io" } });
  const { controlPort, controlSsrc, videoPort, audioPort, address } = await putOnAir(bearer, members);
  const { port, ssrc } = bearer.generalPurposeSubchannel;
  await expect.poll(() => bearer.on(port).length).toBeGreaterThan(1);

  const [map] = bearer.on(port);
  const ports = [controlPort, ...(layout === "CONTROL_SSRC" ? [controlSsrc] : []), videoPort, audioPort]
    .map(u32)
    .join("");
  const ip = Buffer.from(address.split(".").map(Number)).toString("hex");
  expect(map.subarray(0, 12).toString("hex")).toMatch(new RegExp(`^80cc....${u32(ssrc)}4d435633$`));
  expect(map.toString("hex")).toMatch(new RegExp(`00${length}....00000000${ports}${ip}`));
  expect(map.toString("hex")).toContain(`0106${bearer.tmgi}`);
  expect(map.includes(Buffer.from("\x02\x0asip:g@x.io"))).toBe(true);
});

test("10.2.3.5: each packet goes out once, through wrap, lag, two senders and a restart", async () => {
  const bearer = await openBearer(cluster);
  const { members, putOnAir } = await call(3);
  const { videoPort } = await putOnAir(bearer, members.slice(0, 2));
  const run = (ssrc, timestamp) =>
    Array.from({ length: 12 }, (_, index) => rtp(65530 + index, ssrc, timestamp + index));
  const packets = [...run(1, 1000), ...run(2, 1000), ...run(1, 900_000)];
  for (const packet of packets) members[0].sendVideo(packet);
  for (const packet of packets.toReversed()) members[1].sendVideo(packet);
  for (const packet of packets) members[2].sendVideo(packet);
  await members[2].video.until(packets.length);
  members[1].sendVideo(rtp(0, 3));
  await expect.poll(() => bearer.on(videoPort).at(-1)).toEqual(rtp(0, 3));

  expect(bearer.on(videoPort).sort(Buffer.compare)).toEqual([...packets, rtp(0, 3)].sort(Buffer.compare));
  expect(members.map(({ video }) => video.packets)).toEqual([[], [], packets]);
});

test.each(["CONTROL_SSRC", "PUBLISHED"])(
  "10.2.3.3: group-wide control goes out once under %s, and each copy is acked",
  async (layout) => {
    const bearer = await openBearer(cluster, { layout: Bearer_Layout[layout] });
    const { members, putOnAir } = await call(3);
    const { controlPort, controlSsrc } = await putOnAir(bearer, members.slice(0, 2));
    const granted = app(0x90, 5, "MCV1", "01 02 001e");
    for (const member of members) member.sendControl(Buffer.concat([taken(0x96, 5), granted]));
    await Promise.all([
      members[0].farControl.until(2),
      members[1].farControl.until(1),
      ...members.map(({ control }) => control.until(1)),
    ]);

    await expect
      .poll(() => bearer.on(controlPort))
      .toEqual([taken(0x86, controlSsrc || bearer.generalPurposeSubchannel.ssrc)]);
    expect(members.map(({ control }) => control.packets)).toEqual([
      [granted],
      [granted],
      [Buffer.concat([taken(0x96, 5), granted])],
    ]);
    for (const { farControl } of members.slice(0, 2)) {
      const ack = farControl.packets.at(-1);
      expect(ack).toEqual(app(0x84, ack.readUInt32BE(4), "MCV2", "0a02 0001  1006 4d435631 0000  0c02 0600"));
    }
    expect(members[2].farControl.packets).toEqual([]);
  },
);

test("the current group-wide message is repeated until the next replaces it, if so set", async () => {
  const bearer = await openBearer(cluster);
  const { members, putOnAir } = await call(2, { edge: "edges/media-1" });
  const { controlPort, controlSsrc } = await putOnAir(bearer, members);
  const countOf = (message) => bearer.on(controlPort).filter((packet) => packet.equals(message)).length;
  for (const member of members) member.sendControl(taken(0x86, 5));
  await expect.poll(() => countOf(taken(0x86, controlSsrc))).toBeGreaterThan(2);
  for (const member of members) member.sendControl(idle(0x8f, 5));
  await expect.poll(() => countOf(idle(0x8f, controlSsrc))).toBeGreaterThan(2);
  expect(
    bearer
      .on(controlPort)
      .map((packet) => packet[0].toString(16))
      .join(""),
  ).toMatch(/^(86)+(8f)+$/);
});

test("groups on two edges share a bearer and its control port, with one sender of Maps", async () => {
  const bearer = await openBearer(cluster);
  const calls = [await call(2), await call(2, { edge: "edges/media-1" })];
  const [a, b] = await Promise.all(calls.map(({ putOnAir, members }) => putOnAir(bearer, members)));
  expect(a.controlPort).toBe(b.controlPort);
  expect(new Set([a.controlSsrc, b.controlSsrc, a.videoPort, b.videoPort]).size).toBe(4);
  const maps = (group) =>
    bearer.on(bearer.generalPurposeSubchannel.port).filter((map) => map.includes(group));
  for (const { group } of calls) await expect.poll(() => maps(group).length).toBeGreaterThan(1);
  const { edges } = await cluster.client(EdgeServiceService).listEdges({});
  expect(edges.filter(({ ownedBearers }) => ownedBearers.includes(bearer.name))).toHaveLength(1);

  for (const { sessions, name } of calls) await sessions.deleteSession({ name });
  await expect.poll(() => ofSubtype(bearer.on(a.controlPort), 1)).toHaveLength(2);
});

test("below the threshold the call is paged and stays on unicast, and says why", async () => {
  const bearer = await openBearer(cluster);
  const [member] = (await call(2)).members;
  await member.report(bearer, "GENERAL_PURPOSE");
  const owned = async () =>
    (await cluster.client(EdgeServiceService).listEdges({})).edges.flatMap((edge) => edge.ownedBearers);
  await expect.poll(owned).toContain(bearer.name);
  member.request();
  await expect.poll(() => ofSubtype(bearer.on(bearer.generalPurposeSubchannel.port), 2)).toHaveLength(1);
  await expect(member.report(bearer, "SESSION")).rejects.toEqual(reason("LISTENING_REFUSED"));
  expect((await member.read()).explanation).toMatch(/only 1 would gain from it, and the call needs 2/);
});

test("an empty pool leaves the call on unicast until a subchannel is free", async () => {
  const bearer = await openBearer(cluster, { subchannelRange: { blockCount: 1 } });
  const [first, second] = [await call(2), await call(2)];
  await first.putOnAir(bearer, first.members);
  const onAir = second.putOnAir(bearer, second.members);
  await expect.poll(async () => (await second.read()).mappings[0]?.detail).toMatch(/no free subchannel/);
  second.members[1].sendVideo(rtp(1));
  await second.members[1].video.until(1);
  expect((await second.read()).mappings[0].state).toBe(Mapping_State.WAITING);
  await first.sessions.deleteSession({ name: first.name });
  await onAir;
});

test("a listening soon after a not-listening stops unicast only after the hold-down", async () => {
  const bearer = await openBearer(cluster);
  const { members, putOnAir } = await call(2);
  await putOnAir(bearer, members);
  const startMs = performance.now();
  expect((await members[0].report(bearer, "SESSION", false)).path).toBe(Member_Path.UNICAST);
  await members[0].report(bearer, "SESSION");
  await expect.poll(async () => (await members[0].read()).path).toBe(Member_Path.BROADCAST);
  expect(performance.now() - startMs).toBeGreaterThan(1000);
});

test("10.2.3.11: when the last listener leaves, the subchannel is released without Unmap", async () => {
  const bearer = await openBearer(cluster);
  const { members, putOnAir, read } = await call(2);
  const { controlPort } = await putOnAir(bearer, members);
  for (const member of members) await member.report(bearer, "SESSION", false);
  await expect.poll(async () => (await read()).mappings).toEqual([]);
  const reservations = () => cluster.client(BearerServiceService).listReservations({ parent: bearer.name });
  await expect.poll(async () => (await reservations()).reservations).toEqual([]);
  expect(bearer.on(controlPort)).toEqual([]);
});

test("a member who leaves the bearer gets by unicast what was still paced", async () => {
  const bearer = await openBearer(cluster);
  const { members, putOnAir } = await call(2, { session: { bitrateBps: 400_000 } });
  const { videoPort } = await putOnAir(bearer, members);
  const keyframe = Array.from({ length: 40 }, (_, index) => rtp(index, 1, 0, 1200));
  for (const packet of keyframe) members[0].sendVideo(packet);
  await expect.poll(() => bearer.on(videoPort).length).toBeGreaterThan(3);
  await members[0].report(bearer, "SESSION", false);
  const heard = bearer.on(videoPort).length;
  await expect.poll(() => bearer.on(videoPort)).toEqual(keyframe);
  // What the bearer carried by the report's answer, and the unicast, leave no gap between them.
  expect(members[0].video.packets).toEqual(keyframe.slice(keyframe.length - members[0].video.packets.length));
  expect(heard + members[0].video.packets.length).toBeGreaterThanOrEqual(keyframe.length - 1);
});

test("a single ingress feeds the bearer once and the others by unicast", async () => {
  const [bearer, far] = [await openBearer(cluster), await openPeer()];
  const session = { ingress: Session_Ingress.SINGLE, controllingLeg: { video: { remote: far.address } } };
  const { members, putOnAir, controllingLeg } = await call(3, { session });
  const { videoPort } = await putOnAir(bearer, members.slice(0, 2));
  far.send(rtp(1), controllingLeg.video.local);
  await members[2].video.until(1);
  await expect.poll(() => bearer.on(videoPort)).toEqual([rtp(1)]);
  expect(members.map(({ video }) => video.packets)).toEqual([[], [], [rtp(1)]]);
});

test("an operator can put a call on air that nobody has reported hearing", async () => {
  const bearer = await openBearer(cluster);
  const { sessions, name, members, read } = await call(1, { session: { bearers: [bearer.name] } });
  await sessions.moveConversation({ name, placement: Session_Placement.BROADCAST });
  await expect.poll(async () => (await read()).mappings[0]?.state).toBe(Mapping_State.MAPPED);
  members[0].sendVideo(rtp(1));
  await members[0].video.until(1);
  const { videoPort } = (await read()).mappings[0].subchannel;
  await expect.poll(() => bearer.on(videoPort)).toEqual([rtp(1)]);
});
