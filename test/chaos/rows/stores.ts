// NATS and Redis away, empty, or failing over.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Reservation_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { SessionServiceService } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { SubchannelServiceService } from "../../../lib/api/generated/mcxcast/v1/subchannel.js";
import { isOutage } from "../../../tools/lab/handset/report-queue.js";
import { PACKETS_PER_SECOND, timeUntil } from "../scene.js";

/** Longer than a lease. */
const OUTAGE_MS = 7000;
const FAIL_FAST_MS = 3000;
/** `media.doubtAfter`, and a margin for the check's own period. */
const STRANDED_MS = 2500;

function outage(server, how) {
  return {
    fault: `${server === "nats" ? "NATS" : "Redis"} ${how} for 7 s`,
    async run(scene, _random, { timed = false } = {}) {
      const [process] = scene.cluster[server];
      const [near, far] = scene.calls;
      const before = await Promise.all(scene.calls.map((call) => scene.subchannelOf(call)));
      const startMs = performance.now();
      await (how === "killed" ? process.kill() : process.freeze());
      const airedBefore = scene.bearer.countOf("rtp");
      const sentBefore = near.sentCount + far.sentCount;
      const leaver = near.listeners[0];
      void leaver.loseCoverage();

      // Creating a session on the other edge takes both Redis and NATS.
      const request = { sessionId: "doomed", edge: "edges/media-1", session: {} };
      await assert.rejects(scene.cluster.client(SessionServiceService).createSession(request), isOutage);
      const failedMs = performance.now() - startMs;
      assert.ok(failedMs < FAIL_FAST_MS, `the API call took ${Math.round(failedMs)} ms to fail`);
      await sleep(startMs + OUTAGE_MS - performance.now());
      await scene.assertAllLive();
      // A busy host sends fewer than the nominal rate, so the count is held against what was sent.
      const sent = near.sentCount + far.sentCount - sentBefore;
      const aired = scene.bearer.countOf("rtp") - airedBefore;
      assert.ok(aired > 0.9 * sent, `the broadcast stopped: ${aired} of ${sent} packets went on air`);
      const nominal = (2 * PACKETS_PER_SECOND * OUTAGE_MS) / 1000;
      if (timed)
        assert.ok(aired > 0.9 * nominal, `only ${aired} packets went on air, of a nominal ${nominal}`);

      const backMs = performance.now();
      await (how === "killed" ? process.start() : process.thaw());
      await scene.untilNewCallMaps();
      await Promise.all([near.untilPath("BROADCAST", near.listeners.slice(1)), far.untilPath("BROADCAST")]);
      const recoveryMs = performance.now() - backMs;
      assert.deepEqual(await Promise.all(scene.calls.map((call) => scene.subchannelOf(call))), before);
      const lost = await scene.stop({ except: [leaver] });
      const stranded = leaver.tally().missing.length;
      assert.equal(lost, 0);
      assert.ok(
        stranded <= (STRANDED_MS / 1000) * PACKETS_PER_SECOND,
        `a handset was stranded for ${stranded} packets`,
      );
      // A request that timed out may have taken effect.
      await scene.lab.sessions.deleteSession({ name: "sessions/doomed", allowMissing: true });
      await scene.assertNothingLeaks();
      return {
        lost,
        recoveryMs,
        note: `API failed in ${Math.round(failedMs)} ms; a handset that lost the radio missed ${stranded}`,
      };
    },
  };
}

/** Room for three of the scene's calls and not four, so that capacity given twice would show. */
const TIGHT = { bitrateBps: 1_600_000 };

function dataLoss(fault, scene, strike) {
  return {
    fault,
    scene: { ...scene, bearer: TIGHT },
    async run(stage) {
      const { lab, cluster, bearer } = stage;
      const before = await Promise.all(stage.calls.map((call) => stage.subchannelOf(call)));
      const rivals = [await stage.createCall(), await stage.createCall()];
      const startMs = performance.now();
      await strike(cluster);
      for (const rival of rivals) rival.controlling.grant();

      const mapped = () => rivals.filter(({ group }) => bearer.seenOf("map", group).length > 0);
      const listed = async () => (await lab.sessions.listSessions({})).sessions.length === 4;
      const recoveryMs = await timeUntil(
        "a new call and all sessions",
        async () => mapped().length > 0 && listed(),
        startMs,
      );
      await sleep(1500);
      assert.equal(mapped().length, 1, "capacity was given twice");
      const all = await Promise.all([...stage.calls, ...mapped()].map((call) => stage.subchannelOf(call)));
      assert.deepEqual(all.slice(0, 2), before);
      assert.equal(new Set(all.map(({ videoPort }) => videoPort)).size, 3, "a subchannel was given twice");
      const granted = (await stage.reservations()).filter(({ state }) => state === Reservation_State.GRANTED);
      assert.equal(granted.length, 3);
      assert.equal((await cluster.client(SubchannelServiceService).listPools({})).pools[0].usedCount, 3);
      const lost = await stage.stop();
      assert.equal(lost, 0);

      // Only what was written back can survive this.
      await cluster.replica("media", 1).restart();
      assert.equal((await stage.calls[1].readMembers()).length, 4);
      stage.calls.push(...rivals);
      await stage.assertNothingLeaks();
      return { lost, recoveryMs, note: "of two new calls, the one that fits got on air" };
    },
  };
}

export const STORE_ROWS = [
  outage("nats", "killed"),
  outage("nats", "frozen"),
  outage("redis", "killed"),
  outage("redis", "frozen"),
  dataLoss("Redis returns empty", {}, (cluster) => cluster.redis[0].wipe()),
  dataLoss("Redis fails over behind Sentinel", { cluster: { sentinel: true } }, (cluster) =>
    cluster.redis[0].kill(),
  ),
  {
    fault: "Each node of a NATS cluster killed in turn",
    scene: { cluster: { natsNodes: 3 } },
    async run(scene) {
      let recoveryMs = 0;
      for (const node of scene.cluster.nats) {
        const startMs = performance.now();
        await node.kill();
        await scene.untilNewCallMaps();
        recoveryMs = Math.max(recoveryMs, performance.now() - startMs);
        await node.start();
      }
      await Promise.all(scene.calls.map((call) => call.untilPath("BROADCAST")));
      const lost = await scene.stop();
      assert.equal(lost, 0);
      await scene.assertNothingLeaks();
      return { lost, recoveryMs };
    },
  },
];
