import { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Replica, Replica_State } from "../../../lib/api/generated/mcxcast/v1/cluster.js";
import { Edge } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { pause } from "../../../lib/platform/backoff.js";
import { SERVICE_NAMES } from "../../../lib/platform/service/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import {
  formatBitrate,
  formatBytes,
  formatFields,
  formatJson,
  formatPercent,
  print,
  printJson,
  safeText,
} from "../output.js";
import { AirtimeMeter, type AirtimeRate } from "./airtime.js";
import type { Connection } from "./connection.js";
import { methodOf } from "./descriptors.js";
import { responseJson } from "./response.js";
import { readSnapshot, type Snapshot } from "./snapshot.js";
import { BEARER_COLUMNS, EDGE_COLUMNS, tableOf } from "./tables.js";

const HOME_AND_CLEAR = "\x1b[H\x1b[J";

export async function showStatus(
  connection: Connection,
  { json, check }: { readonly json?: boolean; readonly check?: boolean },
): Promise<void> {
  const snapshot = await readSnapshot(connection);
  if (json) printJson(statusJson(snapshot));
  else print(formatStatus(snapshot));
  if (check && snapshot.problems.length > 0)
    throw new MbmsError("HEALTH_CHECK_FAILED", "the cluster has problems");
}

/** Once it has seen the cluster, it outlasts an outage: that is when it is wanted. */
export async function watchStatus(
  connection: Connection,
  json: boolean,
  intervalMs: number,
  signal: AbortSignal,
): Promise<void> {
  const meter = new AirtimeMeter();
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    let text: string;
    try {
      const snapshot = await readSnapshot(connection);
      const rate = meter.read(snapshot.edges, performance.now());
      text = json ? formatJson({ ...statusJson(snapshot), rate }, 0) : formatStatus(snapshot, rate);
    } catch (error) {
      if (isFirst || !(error instanceof MbmsError)) throw error;
      const problems = [{ resource: "cluster", message: error.message }];
      text = json ? formatJson({ healthy: false, problems }, 0) : safeText(error.message);
    }
    print(
      json ? text : `${process.stdout.isTTY ? HOME_AND_CLEAR : ""}${new Date().toISOString()}\n${text}\n`,
    );
    await pause(intervalMs, signal);
  }
}

function formatStatus({ problems, replicas, bearers, edges, airtime }: Snapshot, rate?: AirtimeRate): string {
  const health = [
    problems.length === 0 ? "Healthy" : `${problems.length} problem${problems.length === 1 ? "" : "s"}`,
    ...problems.map(({ resource, message }) => safeText(`  ${resource}: ${message}`)),
  ];
  const services = SERVICE_NAMES.map((name) => {
    const own = replicas.filter(({ service }) => service === name);
    return `${name} ${own.filter(({ state }) => state === Replica_State.READY).length}/${own.length}`;
  });
  const whole = formatBytes(airtime.unicastBytes + airtime.sparedBytes);
  const summary = formatFields([
    ["Replicas ready", services.join(", ")],
    [
      "Airtime saved",
      `${formatBytes(airtime.savedBytes)}, ${formatPercent(airtime.savedFraction)} of the ${whole} that unicast alone would have sent`,
    ],
    [
      "Now",
      rate &&
        `saving ${formatBitrate(rate.savedBps)}; ${formatBitrate(rate.broadcastBps)} broadcast, ${formatBitrate(rate.unicastBps)} unicast`,
    ],
  ]);
  return [
    health.join("\n"),
    summary,
    bearers.length > 0 ? tableOf(bearers, BEARER_COLUMNS) : "No bearers.",
    edges.length > 0 ? tableOf(edges, EDGE_COLUMNS) : "No edges.",
  ].join("\n\n");
}

/** Resources look as they do under their own commands. */
function statusJson({ problems, replicas, bearers, edges, airtime }: Snapshot): object {
  const asJson = (rpc: string, encoded: { finish(): Uint8Array }[]): unknown[] => {
    const item = methodOf(rpc).output.fields[0]?.message;
    return encoded.map((writer) => item && responseJson(item, writer.finish()));
  };
  return {
    healthy: problems.length === 0,
    problems,
    airtime,
    replicas: asJson(
      "ClusterService/ListReplicas",
      replicas.map((replica) => Replica.encode(replica)),
    ),
    bearers: asJson(
      "BearerService/ListBearers",
      bearers.map((bearer) => Bearer.encode(bearer)),
    ),
    edges: asJson(
      "EdgeService/ListEdges",
      edges.map((edge) => Edge.encode(edge)),
    ),
  };
}
