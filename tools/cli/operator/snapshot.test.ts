import { expect, test } from "vitest";
import { Bearer, Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Replica, Replica_State } from "../../../lib/api/generated/mcxcast/v1/cluster.js";
import { Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { AirtimeMeter, airtimeOf } from "./airtime.js";
import { findProblems } from "./snapshot.js";

const traffic = (unicast: number, broadcast: number, spared: number) => ({
  unicastBytes: BigInt(unicast),
  broadcastBytes: BigInt(broadcast),
  sparedBytes: BigInt(spared),
});

test("airtime saved is spared less broadcast, as a share of what unicast alone would have sent", () => {
  expect(airtimeOf([traffic(100, 50, 300), undefined, traffic(100, 50, 300)])).toMatchObject({
    savedBytes: 500,
    savedFraction: 0.625,
  });
  expect(airtimeOf([]).savedFraction).toBe(0);
});

test("an edge that restarts or joins makes no spike in the rate", () => {
  const edge = (name: string, startMs: number, spared: number) => ({
    name,
    startTime: new Date(startMs),
    traffic: traffic(0, spared / 4, spared),
  });
  const meter = new AirtimeMeter();
  expect(meter.read([edge("a", 0, 4000), edge("b", 0, 8000)], 0)).toBeUndefined();
  expect(meter.read([edge("a", 0, 5000), edge("b", 1, 4), edge("c", 0, 4e9)], 2000)).toEqual({
    unicastBps: 0,
    broadcastBps: 1000,
    savedBps: 3000,
  });
});

test("each thing that needs an operator is named", () => {
  const replica = (service: string, rest: Partial<Replica>) =>
    Replica.fromPartial({ name: service, service, state: Replica_State.READY, ...rest });
  const problems = findProblems({
    replicas: [
      replica("bearer", {
        dependencies: [
          { name: "bmsc", connected: false, detail: "refused" },
          { name: "nats", connected: true, detail: "" },
        ],
      }),
      replica("media", { state: Replica_State.SILENT, stateDetail: "did not answer" }),
    ],
    bearers: [
      Bearer.fromPartial({
        name: "b",
        secure: true,
        state: Bearer_State.ACTIVATING,
        stateDetail: "no resources",
      }),
    ],
    edges: [Edge.fromPartial({ name: "e", state: Edge_State.DRAINING, memberCount: 95, memberLimit: 100 })],
  });
  expect(problems.map(({ resource, message }) => `${resource}: ${message}`)).toEqual([
    "services/subchannel: no replica is running; start one with `mcxcast serve subchannel`",
    "services/security: no replica is running; start one with `mcxcast serve security`",
    "bearer: no connection to bmsc: refused",
    "media: silent: did not answer",
    "b: activating: no resources",
    "e: has 95 of at most 100 members; add an edge",
    "edges: no edge takes new sessions",
  ]);
});
