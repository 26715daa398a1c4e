import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { EdgeServiceService } from "../../lib/api/generated/mcxcast/v1/edge.js";
import { Session_Ingress, SessionServiceService } from "../../lib/api/generated/mcxcast/v1/session.js";
import { readUdp } from "../../lib/protocol/pcap/index.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { app, hex, openCall, openPeer, reason, rtp, untilEdgesMeet } from "./peers.js";

const RECEIVER_REPORT = hex("80c9 0001 00000009");

let cluster;
let sessions;
const drops = (cause, replica = 0) =>
  cluster.replica("media", replica).metric("mcxcast_media_dropped_packets_total", { reason: cause });

beforeAll(async () => {
  cluster = await startCluster({
    services: ["media"],
    replicas: { media: 2 },
    replicaSettings: (_, index) => ({ media: { udp: { backend: ["native", "dgram"][index] } } }),
  });
  sessions = cluster.client(SessionServiceService);
  await untilEdgesMeet(cluster);
});
afterAll(() => cluster?.close());

describe.each([
  { backend: "native", replica: 0 },
  { backend: "dgram", replica: 1 },
])("on $backend, through either replica's API", ({ replica }) => {
  const edge = `edges/media-${replica}`;

  test("6.4: RTP, RTCP and control pass unchanged both ways, from the advertised ports", async () => {
    const { members } = await openCall(cluster, 2, { edge });
    const unknown = Buffer.concat([app(0x89, 5, "MCV1", "63 02 abcd"), app(0x81, 5, "XYZ1", "deadbeef")]);
    for (const [index, member] of members.entries()) {
      const sent = [rtp(index), RECEIVER_REPORT];
      for (const packet of sent) member.sendVideo(packet);
      for (const packet of sent) member.video.send(packet, member.clientLeg.video.local);
      member.sendControl(unknown);
      member.control.send(unknown, member.clientLeg.control.local);
      await Promise.all([
        member.video.until(2),
        member.farVideo.until(2),
        member.control.until(1),
        member.farControl.until(1),
      ]);
      expect([member.video.packets, member.farVideo.packets]).toEqual([sent, sent]);
      expect([member.control.packets, member.farControl.packets]).toEqual([[unknown], [unknown]]);
      expect(member.video.sources[0]).toBe(member.clientLeg.video.local);
      expect(member.farControl.sources[0]).toBe(member.controllingLeg.control.local);
    }
  });

  test("a stranger's packets and malformed ones are counted and dropped", async () => {
    const [member] = (await openCall(cluster, 1, { edge })).members;
    const before = await Promise.all([drops("unknown_source", replica), drops("malformed", replica)]);
    (await openPeer()).send(rtp(1), member.controllingLeg.video.local);
    member.sendVideo(hex("00010203"));
    member.sendControl(hex("86cc 0009 00000001 4d435631"));
    member.sendVideo(rtp(2));
    await member.video.until(1);
    await expect
      .poll(() => Promise.all([drops("unknown_source", replica), drops("malformed", replica)]))
      .toEqual([before[0] + 1, before[1] + 2]);
    expect([member.video.packets, member.control.packets]).toEqual([[rtp(2)], []]);
  });

  test("ports come before the far addresses, which can then change", async () => {
    const call = await openCall(cluster, 0, { edge });
    const member = await sessions.createMember({ parent: call.name, member: { user: "sip:a@example.org" } });
    const [far, first, second, rtcp] = await Promise.all([0, 0, 0, 0].map(openPeer));
    const update = (legs) => sessions.updateMember({ member: { name: member.name, ...legs } });
    await update({ controllingLeg: { audio: { remote: far.address, remoteRtcp: far.address } } });
    await update({ clientLeg: { audio: { remote: first.address } } });
    far.send(rtp(1), member.controllingLeg.audio.local);
    await first.until(1);
    const moved = await update({
      clientLeg: { audio: { remote: second.address, remoteRtcp: rtcp.address } },
    });
    far.send(rtp(2), member.controllingLeg.audio.local);
    far.send(RECEIVER_REPORT, member.controllingLeg.audio.local);
    await Promise.all([second.until(1), rtcp.until(1)]);
    expect([first.packets, second.packets, rtcp.packets]).toEqual([[rtp(1)], [rtp(2)], [RECEIVER_REPORT]]);
    expect([moved.clientLeg.audio.local, rtcp.sources[0]]).toEqual([
      member.clientLeg.audio.local,
      member.clientLeg.audio.localRtcp,
    ]);
  });

  test("a single ingress fans out to everyone but the sender", async () => {
    const far = await openPeer();
    const session = { ingress: Session_Ingress.SINGLE, controllingLeg: { video: { remote: far.address } } };
    const { members, controllingLeg } = await openCall(cluster, 3, { edge, session });
    far.onPacket = (packet) => far.send(packet, controllingLeg.video.local);
    members[0].video.send(rtp(1, 100), members[0].clientLeg.video.local);
    await members[1].video.until(1);
    far.send(rtp(2, 200), controllingLeg.video.local);
    await Promise.all([members[0].video.until(1), members[1].video.until(2), members[2].video.until(2)]);
    const both = [rtp(1, 100), rtp(2, 200)];
    expect(members.map(({ video }) => video.packets)).toEqual([[rtp(2, 200)], both, both]);
  });

  test("a capture holds a session's packets in both directions, within its size", async () => {
    const { name, members } = await openCall(cluster, 1, { edge });
    const chunks = [];
    for await (const { data } of cluster
      .client(EdgeServiceService)
      .capturePackets({ resource: name, maxBytes: 400 })) {
      if (chunks.push(data) === 1)
        for (let sequence = 0; sequence < 10; sequence++) members[0].sendVideo(rtp(sequence));
    }
    const file = Buffer.concat(chunks);
    const ports = [...readUdp(file)].map(({ destination }) => `127.0.0.1:${destination.port}`);
    expect(file.length).toBeLessThanOrEqual(400);
    expect(ports.slice(0, 2)).toEqual([members[0].controllingLeg.video.local, members[0].video.address]);
    await members[0].video.until(10);
  });
});

test("a controlling function with one address for all members gets ports for each", async () => {
  const { name: parent } = await openCall(cluster, 0);
  const controllingLeg = { audio: { remote: (await openPeer()).address } };
  const create = (user) => sessions.createMember({ parent, member: { user, controllingLeg } });
  const [a, b] = [await create("sip:a@example.org"), await create("sip:b@example.org")];
  expect(a.controllingLeg.audio.local).not.toBe(b.controllingLeg.audio.local);
});

test("an address that another member has on the same port is refused, and nothing changes", async () => {
  const [a, b] = (await openCall(cluster, 2)).members;
  const member = { name: b.name, clientLeg: { video: { remote: a.video.address } } };
  await expect(sessions.updateMember({ member })).rejects.toEqual(reason("REMOTE_IN_USE"));
  b.sendVideo(rtp(1));
  await b.video.until(1);
  expect((await b.read()).etag).toBe(b.etag);
});

test("a retried request takes effect once, through any replica", async () => {
  const other = cluster.client(SessionServiceService, 1);
  const request = { requestId: "r1", session: { group: "sip:once@example.org" } };
  const { name } = await sessions.createSession(request);
  expect((await other.createSession(request)).name).toBe(name);
  await expect(
    other.createSession({ ...request, requestId: "r2", sessionId: name.split("/")[1] }),
  ).rejects.toEqual(reason("SESSION_EXISTS"));

  const member = { parent: name, requestId: "m1", member: { user: "sip:a@example.org" } };
  expect(await other.createMember(member)).toEqual(await sessions.createMember(member));
  const raise = { requestId: "u1", session: { name, priority: 5 } };
  await sessions.updateSession(raise);
  await other.updateSession({ session: { name, priority: 9 } });
  expect(await other.updateSession(raise)).toMatchObject({ priority: 9, memberCount: 1 });

  await other.deleteSession({ name });
  await sessions.deleteSession({ name, allowMissing: true });
  await expect(sessions.deleteSession({ name })).rejects.toEqual(reason("SESSION_NOT_FOUND"));
});

test("a stale etag is refused, and fixed fields stay fixed", async () => {
  const { name, etag } = await openCall(cluster, 0);
  await sessions.updateSession({ session: { name, etag, priority: 1 } });
  await expect(sessions.updateSession({ session: { name, etag, priority: 2 } })).rejects.toEqual(
    reason("ETAG_CONFLICT"),
  );
  await expect(sessions.updateSession({ session: { name, group: "sip:x@y" } })).rejects.toEqual(
    reason("FIELD_MASK_INVALID"),
  );
});

test("sessions of all edges are listed in pages", async () => {
  const names = [];
  for (const index of [0, 1, 0])
    names.push((await openCall(cluster, 0, { edge: `edges/media-${index}` })).name);
  const first = await sessions.listSessions({ pageSize: 2 });
  const second = await sessions.listSessions({ pageSize: 2, pageToken: first.nextPageToken });
  expect([...first.sessions, ...second.sessions].map(({ name }) => name)).toEqual(names.sort());
  expect(second.nextPageToken).toBe("");
});

test.each([
  { name: "a user that is no URI", member: { user: "alice" }, want: /^user: / },
  {
    name: "a host name",
    member: { clientLeg: { audio: { remote: "handset:5004" } } },
    want: /client_leg.audio.remote/,
  },
  {
    name: "a multicast peer",
    member: { clientLeg: { audio: { remote: "239.1.1.1:5004" } } },
    want: /not one peer's address/,
  },
  {
    name: "the other IP version",
    member: { clientLeg: { audio: { remote: "[::1]:5004" } } },
    want: /is IPv6, but the edge binds/,
  },
  { name: "a key that cannot be had", member: { clientLeg: { key: "keys/none" } }, want: /./ },
])("a member with $name is refused and leaves no port bound", async ({ member, want }) => {
  const { name: parent } = await openCall(cluster, 0, { edge: "edges/media-0" });
  await expect(
    sessions.createMember({ parent, member: { user: "sip:a@example.org", ...member } }),
  ).rejects.toThrow(want);
  expect(await cluster.replica("media").metric("mcxcast_media_ports", { state: "used" })).toBe(0);
});
