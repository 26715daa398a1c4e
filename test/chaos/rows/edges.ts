// An edge killed, lost, frozen or drained. The one struck always owns the bearer.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { readSrtcpTrailer } from "../../../lib/protocol/srtp/index.js";
import { retried, timeUntil } from "../scene.js";

const localsOf = (members) => members.map(({ clientLeg, controllingLeg }) => [clientLeg, controllingLeg]);

async function victimOf(scene) {
  const index = (await scene.ownerOfBearer()) === "edges/media-0" ? 0 : 1;
  const call = scene.calls[index];
  return {
    call,
    edge: scene.cluster.replica("media", index),
    survivor: 1 - index,
    bystander: scene.calls[1 - index],
    subchannel: await scene.subchannelOf(call),
  };
}

/** Checks what must hold whatever befell the other edge, and returns what the struck call lost. */
async function finish(scene, { call, bystander }) {
  await Promise.all(scene.calls.map((each) => each.untilPath("BROADCAST")));
  await sleep(300);
  assert.equal(await scene.stop({ calls: [bystander] }), 0, "the other edge's call lost packets");
  if (scene.bearer.resource.secure) {
    const sealed = ["map", "unmap", "paging", "control"].flatMap((kind) => scene.bearer.seenOf(kind));
    const nonces = sealed.map(({ payload }) => JSON.stringify(readSrtcpTrailer(payload)));
    assert.equal(new Set(nonces).size, nonces.length, "an SRTCP index was used twice");
  }
  return scene.stop({ calls: [call] });
}

async function untilTakenOver(scene, { call, survivor }, sinceMs) {
  const done = async () =>
    call.moves > 0 && (await scene.ownerOfBearer(survivor)) === `edges/media-${survivor}`;
  return timeUntil("the takeover", done, sinceMs);
}

export const EDGE_ROWS = [
  {
    fault: "An edge killed and restarted",
    async run(scene) {
      const victim = await victimOf(scene);
      const { call, edge, subchannel } = victim;
      const members = await call.readMembers();
      await sleep(300);
      await edge.kill();
      await sleep(100);
      const startMs = performance.now();
      edge.launch();
      const onAir = ({ atMs, destination }) => atMs > startMs && destination.port === subchannel.videoPort;
      const recoveryMs = await timeUntil(
        "media on the old subchannel",
        () => scene.bearer.seen.slice(-20).some(onAir),
        startMs,
      );
      await edge.ready();
      assert.deepEqual(localsOf(await call.readMembers()), localsOf(members));
      assert.deepEqual([await scene.subchannelOf(call), call.moves], [subchannel, 0]);
      const lost = await finish(scene, victim);
      await scene.assertNothingLeaks();
      return { lost, recoveryMs, limitMs: 2000, note: "same ports and subchannel" };
    },
  },
  {
    fault: "An edge lost for good",
    async run(scene) {
      const victim = await victimOf(scene);
      const { call, edge, subchannel } = victim;
      const startMs = performance.now();
      await edge.kill();
      const recoveryMs = await untilTakenOver(scene, victim, startMs);
      const lost = await finish(scene, victim);
      assert.notEqual((await scene.subchannelOf(call)).videoPort, subchannel.videoPort);

      // A session deleted after a failover must not return with its old edge.
      await retried(() => scene.lab.sessions.deleteSession({ name: call.name }));
      await edge.start();
      await assert.rejects(call.read(), { reason: "SESSION_NOT_FOUND" });
      await scene.assertNothingLeaks();
      return { lost, recoveryMs, limitMs: 5000, note: "call control was told the new addresses" };
    },
  },
  {
    fault: "An edge frozen, which wakes beside its successor",
    scene: { cluster: { settings: { media: { linger: "2s" } } } },
    async run(scene) {
      const victim = await victimOf(scene);
      const { call, edge, subchannel, survivor } = victim;
      const startMs = performance.now();
      edge.freeze();
      const recoveryMs = await untilTakenOver(scene, victim, startMs);
      await call.untilPath("BROADCAST");
      const wakeMs = performance.now();
      edge.thaw();
      await sleep(2000);

      const since = scene.bearer.seen.filter(({ atMs }) => atMs > wakeMs);
      assert.ok(
        !since.some(({ destination }) => destination.port === subchannel.videoPort),
        "it sent on its old subchannel",
      );
      assert.equal(await edge.metric("mcxcast_media_owned_bearers"), 0);
      assert.equal(await edge.metric("mcxcast_media_sessions"), 0);
      const maps = since.filter(({ kind, group }) => kind === "map" && group === call.group);
      assert.ok(maps.length >= 3 && maps.length <= 5, `${maps.length} Maps in 2 s`);
      assert.equal((await call.read()).edge, `edges/media-${survivor}`);
      const lost = await finish(scene, victim);
      await scene.assertNothingLeaks();
      return { lost, recoveryMs, limitMs: 5000, note: "silent on the bearer after waking" };
    },
  },
  {
    fault: "An edge stopped with SIGTERM (drain of 1 s)",
    scene: { cluster: { settings: { media: { drainTimeout: "1s" } } } },
    async run(scene) {
      const victim = await victimOf(scene);
      const startMs = performance.now();
      const stopping = victim.edge.stop(30_000);
      const recoveryMs = await untilTakenOver(scene, victim, startMs);
      assert.equal(await stopping, 0);
      const lost = await finish(scene, victim);
      // The lab re-points all legs in one step, so only what was in flight can be lost.
      assert.ok(lost <= 3, `the drain lost ${lost} packets`);
      await victim.edge.start();
      await scene.assertNothingLeaks();
      return { lost, recoveryMs, limitMs: 3000 };
    },
  },
];
