import { afterAll, beforeAll, expect, test } from "vitest";
import { BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { Session_Placement, SessionServiceService } from "../../lib/api/generated/mcxcast/v1/session.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { holdings } from "../chaos/holdings.js";
import { openBearer, openPeer } from "./peers.js";

const CALLS = 1000;
const AT_A_TIME = 20;

let cluster;
beforeAll(async () => {
  cluster = await startCluster({
    services: ["bearer", "subchannel", "media"],
    settings: { log: { level: "warn" } },
  });
});
afterAll(() => cluster?.close());

test("after 1,000 calls every pool, socket and timer is back where it began", {
  timeout: 180_000,
}, async () => {
  const sessions = cluster.client(SessionServiceService);
  const bearer = await openBearer(cluster, { bitrateBps: 100e6, fec: { loss: 0.05 } });
  const remote = (await openPeer()).address;
  const leg = { video: { remote, remoteRtcp: remote } };

  async function oneCall(number) {
    const group = `sip:g${number}-@example.org`;
    const { name } = await sessions.createSession({ session: { group, bearers: [bearer.name] } });
    await sessions.createMember({ parent: name, member: { user: "sip:a@example.org", clientLeg: leg } });
    await sessions.moveConversation({ name, placement: Session_Placement.BROADCAST });
    await expect
      .poll(() => bearer.air.slice(-500).some(({ payload }) => payload.includes(group)), { interval: 10 })
      .toBe(true);
    await sessions.deleteSession({ name });
  }

  // The first call opens the socket towards the BM-SC, which stays.
  await oneCall(0);
  await expect.poll(() => holdings(cluster)).toEqual({});
  const edge = cluster.replica("media");
  const sockets = await edge.metric("mcxcast_media_sockets");
  let next = 1;
  await Promise.all(
    Array.from({ length: AT_A_TIME }, async () => {
      while (next <= CALLS) await oneCall(next++);
    }),
  );

  await expect.poll(() => holdings(cluster)).toEqual({});
  expect(await edge.metric("mcxcast_media_sockets")).toBe(sockets);
  expect(await edge.metric("mcxcast_media_mappings_ended_total", { reason: "call_released" })).toBe(
    CALLS + 1,
  );
  const { capacity } = await cluster.client(BearerServiceService).getBearer({ name: bearer.name });
  expect(capacity.freeBps + capacity.signallingBps).toBe(100e6);
  const { store } = await cluster.context("media");
  expect(await store.command(["KEYS", `${store.key("media", "session")}*`])).toEqual([]);
});
