// More load than an edge can carry, and resources that run out.
import assert from "node:assert/strict";
import { execFileSync, fork } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Session_Ingress } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { sumOf } from "../../../tools/lab/cluster/samples.js";
import { timeUntil } from "../scene.js";

const EDGE = "edges/media-0";
const FLOOD_MS = 4000;
const MAX_GROWTH_BYTES = 64 * 2 ** 20;
const MAX_CONTROL_DELAY_MS = 500;
const RTP = `80600001 00000001 00000007 ${"00".repeat(1188)}`.replaceAll(" ", "");
const TRANSMISSION_REQUEST = "80cc0002000000094d435630";
const portOf = ({ local }) => Number(local.split(":")[1]);

async function bind(port) {
  const socket = createSocket("udp4");
  socket.bind(port, "127.0.0.1");
  await once(socket, "listening");
  return socket;
}

/** A socket with a tiny buffer, so that what the edge forwards has somewhere of ours to go and costs us little. */
async function sinks(count) {
  const sockets = await Promise.all(Array.from({ length: count }, () => bind(0)));
  for (const socket of sockets) socket.setRecvBufferSize(1024);
  const legs = sockets
    .map((socket) => `127.0.0.1:${socket.address().port}`)
    .map((remote) => ({ video: { remote, remoteRtcp: remote }, control: { remote } }));
  return { legs, close: () => sockets.forEach((socket) => socket.close()) };
}

function overload(fault, prepare) {
  return {
    fault,
    scene: { full: false },
    async run(scene) {
      const edge = scene.cluster.replica("media", 0);
      const flooder = fork(new URL("../flood.ts", import.meta.url), { execArgv: ["--import", "tsx"] });
      const sink = await sinks(16);
      try {
        const remote = `127.0.0.1:${(await once(flooder, "message"))[0]}`;
        const { name, floods, minimumExcess } = await prepare(scene.lab.sessions, remote, sink.legs);
        const before = await edge.metrics();
        flooder.send({ floods, durationMs: FLOOD_MS });
        const flooding = once(flooder, "message");

        // Another call's control, through the same edge, to its unicast member and back.
        const { controlling, handsets } = scene.calls[0];
        let slowestMs = 0;
        for (const endMs = performance.now() + FLOOD_MS - 500; performance.now() < endMs; await sleep(200)) {
          const acks = controlling.acks.fromHandsets;
          controlling.grant({ transmitter: controlling.transmitter });
          slowestMs = Math.max(
            slowestMs,
            await timeUntil("an ack", () => controlling.acks.fromHandsets > acks),
          );
        }
        const [offered] = await flooding;
        const endMs = performance.now();
        const [call] = scene.calls;
        const next = call.sentCount;
        const recoveryMs = await timeUntil(
          "media",
          () => handsets.every((handset) => handset.has(next)),
          endMs,
        );

        const after = await edge.metrics();
        const rise = (metric, labels) => sumOf(after, metric, labels) - sumOf(before, metric, labels);
        const dropped = rise("mcxcast_media_dropped_packets_total");
        const byKernel = rise("mcxcast_media_dropped_packets_total", { reason: "kernel" });
        const growth = rise("process_resident_memory_bytes");
        assert.ok(
          offered / (offered - dropped) >= minimumExcess,
          `only ${dropped} of ${offered} were too many`,
        );
        assert.ok(
          rise("mcxcast_media_received_packets_total") + byKernel >= offered,
          "some drops were not counted",
        );
        assert.ok(growth < MAX_GROWTH_BYTES, `memory grew by ${growth} octets`);
        assert.ok(
          slowestMs < MAX_CONTROL_DELAY_MS,
          `another call's control took ${Math.round(slowestMs)} ms`,
        );
        await scene.lab.sessions.deleteSession({ name });
        const lost = await scene.stop();
        await scene.assertNothingLeaks();
        const note =
          `${offered} offered, ${dropped} dropped (${byKernel} by the kernel); ` +
          `control within ${Math.round(slowestMs)} ms; memory +${Math.round(growth / 2 ** 20)} MiB`;
        return { lost, recoveryMs, limitMs: 1000, note };
      } finally {
        flooder.kill();
        sink.close();
      }
    },
  };
}

/** Makes a member's ports impossible to bind, and checks the error and that nothing is left of the attempt. */
function scarcity(fault, cause, scene, deprive) {
  return {
    fault,
    scene: { full: false, ...scene },
    async run(stage) {
      const edge = stage.cluster.replica("media", 0);
      const { sessions } = stage.lab;
      const { name: parent } = await sessions.createSession({ edge: EDGE, session: {} });
      const create = () =>
        sessions.createMember({ parent, memberId: "a", member: { user: "sip:a@example.org" } });
      const sockets = await edge.metric("mcxcast_media_sockets");
      const restore = await deprive(edge);
      try {
        await assert.rejects(create(), cause);
      } finally {
        restore();
      }
      const startMs = performance.now();
      assert.equal(await edge.metric("mcxcast_media_sockets"), sockets);
      assert.equal((await sessions.getSession({ name: parent })).memberCount, 0);
      await create();
      const recoveryMs = performance.now() - startMs;
      await sessions.deleteSession({ name: parent });
      const lost = await stage.stop();
      assert.equal(lost, 0);
      await stage.assertNothingLeaks();
      return { lost, recoveryMs, note: `the error names ${cause.source}` };
    },
  };
}

export const RESOURCE_ROWS = [
  overload("Over twice the load that an edge can carry", async (sessions, remote, legs) => {
    const session = { ingress: Session_Ingress.SINGLE, controllingLeg: { video: { remote } } };
    const { name, controllingLeg } = await sessions.createSession({ edge: EDGE, session });
    for (const clientLeg of legs)
      await sessions.createMember({ parent: name, member: { user: "sip:a@example.org", clientLeg } });
    return { name, floods: [{ port: portOf(controllingLeg.video), hex: RTP }], minimumExcess: 2 };
  }),
  overload("A flood of media and control on one leg", async (sessions, remote, [controllingLeg]) => {
    const { name } = await sessions.createSession({ edge: EDGE, session: {} });
    const member = {
      user: "sip:a@example.org",
      clientLeg: { video: { remote }, control: { remote } },
      controllingLeg,
    };
    const { clientLeg } = await sessions.createMember({ parent: name, member });
    const floods = [
      { port: portOf(clientLeg.video), hex: RTP },
      { port: portOf(clientLeg.control), hex: TRANSMISSION_REQUEST },
    ];
    return { name, floods, minimumExcess: 1.5 };
  }),
  scarcity("The last port of every free block is taken", /EADDRINUSE/, {}, async (edge) => {
    const [first, last] = edge.settings.media.ports.split("-").map(Number);
    const lastPorts = Array.from(
      { length: Math.floor((last - first + 1) / 6) },
      (_, block) => first + (first % 2) + 6 * block + 4,
    );
    const bound = await Promise.allSettled(lastPorts.map(bind));
    return () => bound.forEach((result) => result.value?.close());
  }),
  scarcity("No descriptors left", /EMFILE/, {}, (edge) => {
    const limit = (...args) =>
      execFileSync("prlimit", ["--pid", String(edge.pid), ...args], { encoding: "utf8" }).trim();
    const usual = limit("--nofile", "--raw", "--noheadings", "--output", "SOFT");
    // Enough for the member's first block and a part of its second.
    limit(`--nofile=${readdirSync(`/proc/${edge.pid}/fd`).length + 6}:`);
    return () => limit(`--nofile=${usual}:`);
  }),
];
