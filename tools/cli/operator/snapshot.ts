import { type Bearer, Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { type Replica, Replica_State } from "../../../lib/api/generated/mcxcast/v1/cluster.js";
import { type Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import type { ServiceName } from "../../../lib/platform/service/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { type Airtime, airtimeOf } from "./airtime.js";
import { allPages, type Connection } from "./connection.js";
import { API } from "./services.js";
import { enumWord } from "./tables.js";

export interface Problem {
  readonly resource: string;
  readonly message: string;
}

/** The cluster at a glance. What could not be read is empty, and among the problems. */
export interface Snapshot {
  readonly problems: readonly Problem[];
  readonly replicas: readonly Replica[];
  readonly bearers: readonly Bearer[];
  readonly edges: readonly Edge[];
  /** Since each edge started. */
  readonly airtime: Airtime;
}

/** A cluster without `notification` or `security` still broadcasts. */
const NEEDED: readonly ServiceName[] = ["bearer", "subchannel", "media"];
const NEARLY_FULL = 0.9;

/** Throws only if no service at all can be reached. */
export async function readSnapshot(connection: Connection): Promise<Snapshot> {
  const replicas = await connection.listReplicas();
  const unread: Problem[] = [];
  async function ifServed<T>(service: ServiceName, read: () => Promise<T[]>): Promise<T[]> {
    // A silent replica is a problem already, and asking it would only wait for the deadline.
    if (!replicas.some((replica) => replica.service === service && replica.state !== Replica_State.SILENT))
      return [];
    try {
      return await read();
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      unread.push({
        resource: `services/${service}`,
        message: error.message.replace(/; `mcxcast status`.*/, ""),
      });
      return [];
    }
  }
  const [bearers, edges] = await Promise.all([
    ifServed("bearer", () =>
      allPages(
        (page) => connection.client(API.BearerService).listBearers(page),
        (page) => page.bearers,
      ),
    ),
    ifServed("media", () =>
      allPages(
        (page) => connection.client(API.EdgeService).listEdges(page),
        (page) => page.edges,
      ),
    ),
  ]);
  const problems = [...findProblems({ replicas, bearers, edges }), ...unread];
  return { problems, replicas, bearers, edges, airtime: airtimeOf(edges.map(({ traffic }) => traffic)) };
}

export function findProblems({
  replicas,
  bearers,
  edges,
}: Pick<Snapshot, "replicas" | "bearers" | "edges">): Problem[] {
  const needed = bearers.some(({ secure }) => secure) ? [...NEEDED, "security"] : NEEDED;
  const missing = needed.filter((name) => !replicas.some(({ service }) => service === name));
  const about = (resource: string, messages: readonly (string | false)[]): Problem[] =>
    messages.flatMap((message) => (message ? [{ resource, message }] : []));
  return [
    ...missing.flatMap((name) =>
      about(`services/${name}`, [`no replica is running; start one with \`mcxcast serve ${name}\``]),
    ),
    ...replicas.flatMap(({ name, state, stateDetail, dependencies, problems }) =>
      about(name, [
        state !== Replica_State.READY && explained(enumWord(Replica_State, state), stateDetail),
        ...dependencies.map(
          (peer) => !peer.connected && explained(`no connection to ${peer.name}`, peer.detail),
        ),
        ...problems.map(({ message }) => message),
      ]),
    ),
    ...bearers.flatMap(({ name, state, stateDetail }) =>
      about(name, [state !== Bearer_State.ACTIVE && explained(enumWord(Bearer_State, state), stateDetail)]),
    ),
    ...edges.flatMap(({ name, state, memberCount, memberLimit }) =>
      about(name, [
        state === Edge_State.LOST && "lost: it has stopped answering",
        state === Edge_State.FENCED && "fenced: it was frozen, and stays on unicast until it is confirmed",
        memberCount > NEARLY_FULL * memberLimit &&
          `has ${memberCount} of at most ${memberLimit} members; add an edge`,
      ]),
    ),
    ...about("edges", [
      edges.length > 0 &&
        !edges.some(({ state }) => state === Edge_State.SERVING) &&
        "no edge takes new sessions",
    ]),
  ];
}

function explained(what: string, detail: string): string {
  return detail ? `${what}: ${detail}` : what;
}
