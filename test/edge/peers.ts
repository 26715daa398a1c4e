// Plain UDP sockets and hand-written packets, so that these tests share no code with the edge.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { expect, onTestFinished, vi } from "vitest";
import { BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { Edge_State, EdgeServiceService } from "../../lib/api/generated/mcxcast/v1/edge.js";
import {
  ReportListeningRequest_Scope,
  SessionServiceService,
} from "../../lib/api/generated/mcxcast/v1/session.js";

export const hex = (text) => Buffer.from(text.replaceAll(/\s/g, ""), "hex");
export const reason = (value) => expect.objectContaining({ reason: value });

export async function openPeer() {
  const socket = createSocket({ type: "udp4", recvBufferSize: 4 << 20 });
  const peer = {
    address: "",
    packets: [],
    sources: [],
    send(packet, to) {
      const [host, toPort] = to.split(":");
      socket.send(packet, Number(toPort), host);
    },
    onPacket: (_packet) => {},
    until: (count) => expect.poll(() => peer.packets.length).toBeGreaterThanOrEqual(count),
  };
  socket.on("message", (packet, from) => {
    peer.packets.push(packet);
    peer.sources.push(`${from.address}:${from.port}`);
    peer.onPacket(packet);
  });
  socket.bind(0, "127.0.0.1");
  await once(socket, "listening");
  peer.address = `127.0.0.1:${socket.address().port}`;
  onTestFinished(() => void socket.close());
  return peer;
}

/** RFC 3550 §5.1. */
export function rtp(sequence, ssrc = 7, timestamp = sequence * 90, octets = 40) {
  const packet = Buffer.alloc(octets, sequence);
  packet.writeUInt16BE(0x8060, 0);
  packet.writeUInt16BE(sequence & 0xffff, 2);
  packet.writeUInt32BE(timestamp, 4);
  packet.writeUInt32BE(ssrc, 8);
  return packet;
}

/** TS 24.581 §9.1.2, with the fields in hex and padded by the caller. */
export function app(firstOctet, ssrc, name, fields = "") {
  const packet = Buffer.concat([Buffer.alloc(8), Buffer.from(name), hex(fields)]);
  packet.writeUInt16BE((firstOctet << 8) | 204, 0);
  packet.writeUInt16BE(packet.length / 4 - 1, 2);
  packet.writeUInt32BE(ssrc, 4);
  return packet;
}

/** Waits until every edge knows that every other serves. */
export async function untilEdgesMeet(cluster) {
  const replicas = cluster.replicas("media");
  for (const index of replicas.keys()) {
    const client = cluster.client(EdgeServiceService, index);
    const serving = async () =>
      (await client.listEdges({})).edges.filter(({ state }) => state === Edge_State.SERVING);
    await vi.waitUntil(async () => (await serving()).length === replicas.length, 15_000);
  }
}

let serial = 0;

/** A bearer over MB2-U to a socket of ours. `air` holds the inner UDP datagrams. */
export async function openBearer(cluster, more = {}) {
  const bearers = cluster.client(BearerServiceService);
  const bmsc = await openPeer();
  const air = [];
  bmsc.onPacket = (ip) =>
    air.push({ port: ip.readUInt16BE(22), payload: ip.subarray(28), atMs: performance.now() });
  const tmgi = `${(++serial).toString(16).padStart(6, "0")}00f110`;
  const egress = { $case: "mb2u", value: { address: bmsc.address } };
  const bearer = await bearers.createBearer({
    bearer: { tmgi, serviceAreas: [1], bitrateBps: 20e6, egress, ...more },
  });
  onTestFinished(() => bearers.deleteBearer({ name: bearer.name, allowMissing: true }));
  const on = (port) => air.filter((packet) => packet.port === port).map(({ payload }) => payload);
  return { ...bearer, air, on };
}

/** A session whose members each have four sockets: video and control, at the handset and at the controlling function. */
export async function openCall(cluster, count, { session: spec = {}, edge = "", replica = 0 } = {}) {
  const sessions = cluster.client(SessionServiceService, replica);
  const session = await sessions.createSession({
    edge,
    session: { group: `sip:g${++serial}@example.org`, ...spec },
  });
  const { name } = session;
  onTestFinished(() => sessions.deleteSession({ name, allowMissing: true }));
  const members = [];
  for (let index = 0; index < count; index++) {
    const [video, control, farVideo, farControl] = await Promise.all([0, 0, 0, 0].map(openPeer));
    const legOf = (media, signalling) => ({
      ...(media && { video: { remote: media.address, remoteRtcp: media.address } }),
      control: { remote: signalling.address },
    });
    const clientLeg = legOf(video, control);
    const controllingLeg = legOf(session.controllingLeg ? undefined : farVideo, farControl);
    const member = await sessions.createMember({
      parent: name,
      member: { user: `sip:u${index}@example.org`, clientLeg, controllingLeg },
    });
    const report = (bearer, scope, listening = true) =>
      sessions.reportListening({
        name: member.name,
        bearer: bearer.name,
        scope: ReportListeningRequest_Scope[scope],
        listening,
      });
    members.push({
      ...member,
      ...{ video, control, farVideo, farControl, report },
      sendVideo: (packet) => farVideo.send(packet, member.controllingLeg.video.local),
      sendControl: (packet) => farControl.send(packet, member.controllingLeg.control.local),
      request: () => control.send(app(0x80, 9, "MCV0"), member.clientLeg.control.local),
      read: () => sessions.getMember({ name: member.name }),
    });
  }
  const read = () => sessions.getSession({ name });

  /** Lets these members hear the bearer, starts a conversation and has them listen to it. */
  async function putOnAir(bearer, listeners) {
    for (const member of listeners) await member.report(bearer, "GENERAL_PURPOSE");
    members[0].request();
    const subchannel = async () =>
      (await read()).mappings.find((mapping) => mapping.bearer === bearer.name)?.subchannel;
    await expect.poll(subchannel).toBeDefined();
    for (const member of listeners) await member.report(bearer, "SESSION");
    return subchannel();
  }
  return { ...session, sessions, members, read, putOnAir };
}
