import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { isOutage } from "../../../tools/lab/handset/report-queue.js";
import { seeded } from "../random.js";
import { retried } from "../scene.js";

const SECONDS = Math.min(Number(process.env.MCXCAST_SOAK_SECONDS ?? 90), 540);
const CALLERS = 4;
const MAX_GROWTH = 1.2;

/** The first edge is never struck, so that its memory tells of the whole run and its call must lose nothing. */
function faultsOf(cluster, random) {
  const pause = async (process) => {
    process.freeze();
    await sleep(500 + random() * 3000);
    process.thaw();
  };
  const others = cluster.replicas().filter(({ name }) => name !== "media-0");
  const any = () => others[Math.floor(random() * others.length)];
  return [
    () => any().restart(),
    () => any().restart(),
    () => pause(any()),
    () => cluster.nats[0].restart(),
    () => pause(cluster.nats[0]),
    () => cluster.redis[0].restart(),
    () => pause(cluster.redis[0]),
    () => cluster.redis[0].wipe(),
  ];
}

async function oneCall(scene, id, random) {
  const { lab, bearer } = scene;
  const session = { priority: Math.floor(random() * 3), bitrateBps: 2_000_000 };
  try {
    const call = await scene.createCall({
      id,
      session,
      secure: false,
      reporting: "grpc",
      followMoves: false,
    });
    call.controlling.grant();
    await call.sendNumbered({ packetsPerSecond: 50, count: Math.ceil(random() * 25) }).done;
    await call.abandon();
    return Number(bearer.seenOf("map", call.group).length > 0);
  } catch (error) {
    // An edge that dies while Redis is empty takes its sessions with it, and says so.
    if (!isOutage(error) && !/_(NOT_FOUND|EXISTS)$/.test(error.reason)) throw error;
    return 0;
  } finally {
    await retried(() => lab.sessions.deleteSession({ name: `sessions/${id}`, allowMissing: true }));
  }
}

export const SOAK_ROW = {
  fault: `Soak: ${SECONDS} s of calls under random faults`,
  scene: { cluster: { settings: { media: { linger: "2s" } } } },
  async run(scene, random) {
    const edge = scene.cluster.replica("media", 0);
    const faults = faultsOf(scene.cluster, random);
    const endMs = performance.now() + SECONDS * 1000;
    const counts = { calls: 0, mapped: 0, faults: 0 };
    const memory = [];
    const repeat = async (work) => {
      while (performance.now() < endMs) await work();
    };
    const caller = async () => {
      const mapped = await oneCall(scene, `soak-${++counts.calls}`, seeded(counts.calls));
      counts.mapped += mapped;
    };
    await Promise.all([
      ...Array.from({ length: CALLERS }, () => repeat(caller)),
      repeat(async () => {
        await faults[Math.floor(random() * faults.length)]();
        counts.faults++;
        await sleep(2000 + random() * 2000);
      }),
      repeat(async () => {
        memory.push(await edge.metric("process_resident_memory_bytes"));
        await sleep(1000);
      }),
    ]);

    const startMs = performance.now();
    await scene.untilNewCallMaps();
    const recoveryMs = performance.now() - startMs;
    const lost = await scene.stop({ calls: scene.calls.slice(0, 1) });
    assert.equal(lost, 0);
    await scene.assertNothingLeaks();
    const third = Math.floor(memory.length / 3);
    const [middle, last] = [memory.slice(third, -third), memory.slice(-third)].map(
      (part) => Math.max(...part) / 2 ** 20,
    );
    assert.ok(last < middle * MAX_GROWTH, `the edge's memory rose from ${middle} to ${last} MiB`);
    const note = `${counts.calls} calls (${counts.mapped} mapped), ${counts.faults} faults; pools empty; ${Math.round(middle)} then ${Math.round(last)} MiB`;
    return { lost, recoveryMs, note };
  },
};
