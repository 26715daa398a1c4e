import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { EdgeServiceService } from "../../lib/api/generated/mcxcast/v1/edge.js";
import { SERVICE_NAMES } from "../../lib/platform/service/names.js";
import { mergeSettings } from "../../tools/lab/cluster/settings-tree.js";
import { isOutage } from "../../tools/lab/handset/report-queue.js";
import { startLab } from "../../tools/lab/index.js";
import { until } from "../../tools/lab/until.js";
import { holdings } from "./holdings.js";

export const PACKETS_PER_SECOND = 100;
const SESSION = { bitrateBps: 400_000, packetRate: 2 * PACKETS_PER_SECOND };

/** Repeats a call that fails for an outage, as call control would. Any other failure is a finding. */
export async function retried(call, timeoutMs = 30_000) {
  const deadlineMs = performance.now() + timeoutMs;
  for (;;) {
    try {
      return await call();
    } catch (error) {
      if (!isOutage(error) || performance.now() > deadlineMs) throw error;
      await sleep(50);
    }
  }
}

/** How long until a condition holds, counted from `sinceMs`. */
export async function timeUntil(what, condition, sinceMs = performance.now()) {
  const holds = () =>
    Promise.resolve()
      .then(condition)
      .catch(() => false);
  await until(holds, () => what, { timeoutMs: 40_000, intervalMs: 20 });
  return performance.now() - sinceMs;
}

/**
 * Two replicas of each service, one bearer, and on each edge a call with numbered packets flowing to
 * three listeners and a unicast member. `full` adds SIP, keys and the services for them.
 */
export async function openScene({ full = true, cluster = {}, bearer: bearerOptions = {}, seed = 1 } = {}) {
  const replicas = Object.fromEntries(SERVICE_NAMES.map((name) => [name, full || name === "media" ? 2 : 1]));
  // The BM-SC shares its thread with handsets, which hold it up while they open their keys.
  const settings = mergeSettings({ bearer: { mb2c: { pathTimeout: "10s" } } }, cluster.settings);
  const lab = await startLab({ secure: full, seed, cluster: { replicas, ...cluster, settings } });
  try {
    const bearer = await lab.createBearer({ bearer: { secure: full, ...bearerOptions } });
    const scene = new Scene(lab, bearer);
    for (const index of [0, 1])
      await scene.addCall({ members: 4, listeners: 3, edge: `edges/media-${index}` });
    return scene;
  } catch (error) {
    await lab.close();
    throw error;
  }
}

class Scene {
  calls = [];
  #flows = new Map();

  constructor(lab, bearer) {
    this.lab = lab;
    this.cluster = lab.cluster;
    this.bearer = bearer;
  }

  /** A call that is not yet granted. */
  createCall(options = {}) {
    return this.lab.createCall({
      members: 2,
      bearer: this.bearer,
      ...options,
      session: { ...SESSION, ...options.session },
    });
  }

  /** A call on the bearer, with packets flowing until `stop`. */
  async addCall(options) {
    const call = await this.createCall(options);
    call.controlling.grant();
    await call.untilPath("BROADCAST");
    this.calls.push(call);
    this.#flows.set(call, call.sendNumbered({ packetsPerSecond: PACKETS_PER_SECOND }));
    return call;
  }

  /** Proves that the cluster works again: a new call gets on the bearer. It needs no keys or SIP of its own. */
  async untilNewCallMaps() {
    const call = await retried(() =>
      this.createCall({
        members: 0,
        secure: false,
        reporting: "grpc",
        session: { bearers: [this.bearer.name] },
      }),
    );
    await retried(() => this.lab.sessions.moveConversation({ name: call.name, placement: 3 }));
    await timeUntil("a new call's Map", () => this.bearer.seenOf("map", call.group).length > 0);
    const subchannel = await this.subchannelOf(call);
    await retried(() => this.lab.sessions.deleteSession({ name: call.name, allowMissing: true }));
    await call.abandon();
    return subchannel;
  }

  async subchannelOf(call) {
    return (await retried(() => call.read())).mappings[0]?.subchannel;
  }

  async ownerOfBearer(askedEdge = 0) {
    const { edges } = await this.cluster.client(EdgeServiceService, askedEdge).listEdges({});
    return edges.find(({ ownedBearers, state }) => state === 1 && ownedBearers.includes(this.bearer.name))
      ?.name;
  }

  async reservations() {
    const client = this.cluster.client(BearerServiceService);
    return (await client.listReservations({ parent: this.bearer.name })).reservations;
  }

  async assertAllLive() {
    for (const replica of this.cluster.replicas()) {
      assert.equal((await replica.get("/healthz")).status, 200, `${replica.name} is not live`);
    }
  }

  /** Stops the media, and returns the most packets that any one handset missed. */
  async stop({ except = [], calls = this.calls } = {}) {
    await Promise.all([...this.#flows.values()].map((flow) => flow.stop()));
    await Promise.all(this.calls.map((call) => call.untilDelivered()));
    const handsets = calls.flatMap((call) => call.handsets).filter((handset) => !except.includes(handset));
    for (const handset of handsets)
      assert.equal(handset.tally().duplicates, 0, `${handset.user} got a packet twice`);
    return Math.max(...handsets.map((handset) => handset.tally().missing.length));
  }

  /** Ends every call, and waits until nothing is held anywhere. */
  async assertNothingLeaks() {
    for (const call of this.calls)
      await retried(() => this.lab.sessions.deleteSession({ name: call.name, allowMissing: true }));
    let held;
    const empty = async () =>
      Object.keys((held = await holdings(this.cluster).catch((error) => ({ error: error.message }))))
        .length === 0;
    await until(empty, () => `the release of ${JSON.stringify(held)}`, {
      timeoutMs: 40_000,
      intervalMs: 200,
    });
  }

  close() {
    return this.lab.close();
  }
}
