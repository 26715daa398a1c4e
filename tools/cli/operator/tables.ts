import {
  type Bearer,
  Bearer_State,
  Reservation_State,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { type Replica, Replica_State } from "../../../lib/api/generated/mcxcast/v1/cluster.js";
import { ServiceKind, type Subchannel, Urgency } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { type Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { Key_Purpose, Key_State } from "../../../lib/api/generated/mcxcast/v1/key.js";
import { Announcement_State } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { Mapping_State, Member_Path, type Session } from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { Method, ResponseOf } from "../../../lib/platform/rpc.js";
import { formatSsrc } from "../../../lib/protocol/rtcp/index.js";
import {
  type Cell,
  formatBar,
  formatBitrate,
  formatBytes,
  formatDuration,
  formatPercent,
  formatTable,
} from "../output.js";
import { airtimeOf } from "./airtime.js";
import { idsOf, lastIdOf } from "./resource-names.js";
import { API } from "./services.js";
import { spellEnum } from "./values.js";

type Columns<Row> = Readonly<Record<string, (row: Row) => Cell>>;

/** The name of an enum's value, as the command line spells it. */
export function enumWord(values: Readonly<Record<string, unknown>>, value: number): string {
  return spellEnum(Object.keys(values).find((name) => values[name] === value) ?? String(value));
}

export const serviceWord = (service: ServiceKind): string => enumWord(ServiceKind, service) || "mcvideo";
export const urgencyWord = (urgency: Urgency): string => enumWord(Urgency, urgency) || "normal";

export function tableOf<Row>(rows: readonly Row[], columns: Columns<Row>): string {
  const cells = rows.map((row) => Object.values(columns).map((cell) => cell(row)));
  return formatTable(
    Object.keys(columns),
    cells.map((row) => row.map((cell) => (cell === "" ? "-" : cell))),
  );
}

/** The share of a bearer's room for conversations that they hold. */
export function occupancyOf({ capacity }: Bearer): number {
  return capacity?.reservedBps ? capacity.reservedBps / (capacity.reservedBps + capacity.freeBps) : 0;
}

export const BEARER_COLUMNS: Columns<Bearer> = {
  BEARER: ({ name }) => lastIdOf(name),
  SERVICE: ({ service }) => serviceWord(service),
  STATE: ({ state }) => enumWord(Bearer_State, state),
  TMGI: ({ tmgi }) => tmgi,
  RATE: ({ bitrateBps }) => formatBitrate(bitrateBps),
  OCCUPANCY: (bearer) =>
    `${formatBar(occupancyOf(bearer), 16)} ${formatPercent(occupancyOf(bearer)).padStart(4)}`,
  CALLS: ({ capacity }) => capacity?.conversationCount ?? 0,
  WAITING: ({ capacity }) => capacity?.waitingCount ?? 0,
};

export const EDGE_COLUMNS: Columns<Edge> = {
  EDGE: ({ name }) => lastIdOf(name),
  STATE: ({ state }) => enumWord(Edge_State, state),
  ADDRESS: ({ address }) => address,
  UDP: ({ udpBackend }) => udpBackend,
  SESSIONS: ({ sessionCount }) => sessionCount,
  MEMBERS: ({ memberCount }) => memberCount,
  LIMIT: ({ memberLimit }) => memberLimit,
  "FREE PORTS": ({ freePortCount }) => freePortCount,
  SAVED: ({ traffic }) => formatBytes(airtimeOf([traffic]).savedBytes),
};

const REPLICA_COLUMNS: Columns<Replica> = {
  SERVICE: ({ service }) => service,
  REPLICA: ({ instanceId }) => instanceId,
  STATE: ({ state }) => enumWord(Replica_State, state),
  ADDRESS: ({ grpcAddress }) => grpcAddress,
  VERSION: ({ version }) => version,
  UP: ({ startTime }) => (startTime ? formatDuration(Math.max(0, Date.now() - startTime.getTime())) : ""),
  DETAIL: ({ stateDetail }) => stateDetail,
};

/** The members that get a session's media from a bearer. */
export function listenerCountOf({ mappings }: Session): number {
  const mapped = mappings.filter(({ state }) => state === Mapping_State.MAPPED);
  return mapped.reduce((sum, { listenerCount }) => sum + listenerCount, 0);
}

export function carriageOf({ conversationActive, mappings }: Session): string {
  const bearers = mappings.map(
    ({ bearer, state }) => `${lastIdOf(bearer)} (${enumWord(Mapping_State, state)})`,
  );
  return bearers.join(", ") || (conversationActive ? "unicast" : "idle");
}

function portsOf(subchannel: Subchannel | undefined): string {
  const { controlPort: control, videoPort: video, audioPort: audio, fecPort: fec } = subchannel ?? {};
  const used = Object.entries({ control, video, audio, fec }).filter(([, port]) => port);
  return used.map((pair) => pair.join(" ")).join(", ");
}

/** Gives nothing for an empty list. */
type View = (encoded: Buffer) => string | undefined;

function view<M extends Method, Row>(
  method: M,
  rowsOf: (response: ResponseOf<M>) => readonly Row[],
  columns: Columns<Row>,
): View {
  return (encoded) => {
    const rows = rowsOf(method.responseDeserialize(encoded) as ResponseOf<M>);
    return rows.length > 0 ? tableOf(rows, columns) : undefined;
  };
}

/** By the name of the RPC, or of a verb's own view. */
export const TABLES: Readonly<Record<string, View>> = {
  ListBearers: view(API.BearerService.listBearers, ({ bearers }) => bearers, {
    ...BEARER_COLUMNS,
    DETAIL: ({ state, stateDetail }) => (state === Bearer_State.ACTIVE ? "" : stateDetail),
  }),
  ListEdges: view(API.EdgeService.listEdges, ({ edges }) => edges, EDGE_COLUMNS),
  ListReplicas: view(API.ClusterService.listReplicas, ({ replicas }) => replicas, REPLICA_COLUMNS),
  ListReservations: view(API.BearerService.listReservations, ({ reservations }) => reservations, {
    SESSION: ({ session }) => lastIdOf(session),
    GROUP: ({ group }) => group,
    STATE: ({ state }) => enumWord(Reservation_State, state),
    RATE: ({ bitrateBps }) => formatBitrate(bitrateBps),
    URGENCY: ({ urgency }) => urgencyWord(urgency),
    PRIORITY: ({ priority }) => priority,
  }),
  ListPools: view(API.SubchannelService.listPools, ({ pools }) => pools, {
    POOL: ({ name }) => lastIdOf(name),
    USED: ({ usedCount }) => usedCount,
    FREE: ({ freeCount }) => freeCount,
    "USED SSRCS": ({ usedSsrcCount }) => usedSsrcCount,
    "FREE SSRCS": ({ freeSsrcCount }) => freeSsrcCount,
  }),
  ListLeases: view(API.SubchannelService.listLeases, ({ leases }) => leases, {
    "POOL LEASE": ({ name }) => idsOf(name),
    GROUP: ({ group }) => group,
    ADDRESS: ({ subchannel }) => subchannel?.address ?? "",
    PORTS: ({ subchannel }) => portsOf(subchannel),
    "CONTROL SSRC": ({ subchannel }) => (subchannel?.controlSsrc ? formatSsrc(subchannel.controlSsrc) : ""),
  }),
  ListSessions: view(API.SessionService.listSessions, ({ sessions }) => sessions, {
    SESSION: ({ name }) => lastIdOf(name),
    SERVICE: ({ service }) => serviceWord(service),
    GROUP: ({ group }) => group,
    // The controlling function's indicator can raise it; `bearers reservations` shows the result.
    URGENCY: ({ effectiveUrgency }) => urgencyWord(effectiveUrgency),
    EDGE: ({ edge }) => lastIdOf(edge),
    MEMBERS: ({ memberCount }) => memberCount,
    LISTENERS: listenerCountOf,
    SAVED: ({ traffic }) => formatBytes(airtimeOf([traffic]).savedBytes),
    "CARRIED BY": carriageOf,
  }),
  ListMembers: view(API.SessionService.listMembers, ({ members }) => members, {
    MEMBER: ({ name }) => lastIdOf(name),
    USER: ({ user }) => user,
    PATH: ({ path }) => enumWord(Member_Path, path),
    HEARS: ({ heardBearers }) => heardBearers.map(lastIdOf).join(", "),
    "LISTENS ON": ({ listeningBearer }) => lastIdOf(listeningBearer),
  }),
  explanation: view(API.SessionService.listMembers, ({ members }) => members, {
    MEMBER: ({ name }) => lastIdOf(name),
    USER: ({ user }) => user,
    PATH: ({ path }) => enumWord(Member_Path, path),
    WHY: ({ explanation }) => explanation,
  }),
  ListKeys: view(API.KeyService.listKeys, ({ keys }) => keys, {
    KEY: ({ name }) => lastIdOf(name),
    PURPOSE: ({ purpose }) => enumWord(Key_Purpose, purpose),
    SERVICE: ({ service }) => serviceWord(service),
    FOR: ({ bearer, group }) => bearer || group,
    STATE: ({ state }) => enumWord(Key_State, state),
    VERSIONS: ({ versions }) => versions.map(({ keyId }) => keyId).join(", "),
  }),
  ListUsers: view(API.NotificationService.listUsers, ({ users }) => users, {
    USER: ({ name }) => lastIdOf(name),
    SERVICE: ({ service }) => serviceWord(service),
    URI: ({ uri }) => uri,
    AREAS: ({ serviceAreas }) => serviceAreas.join(", "),
    HEARS: ({ heardBearers }) => heardBearers.map(lastIdOf).join(", "),
  }),
  ListSubscriptions: view(API.NotificationService.listSubscriptions, ({ subscriptions }) => subscriptions, {
    "USER SUBSCRIPTION": ({ name }) => idsOf(name),
    GROUP: ({ group }) => group,
    "CALL-ID": ({ dialog }) => dialog?.callId ?? "",
  }),
  ListAnnouncements: view(API.NotificationService.listAnnouncements, ({ announcements }) => announcements, {
    BEARER: ({ name }) => name.split("/")[1] ?? "",
    USER: ({ user }) => lastIdOf(user),
    URI: ({ userUri }) => userUri,
    STATE: ({ state }) => enumWord(Announcement_State, state),
    LISTENING: ({ listening }) => (listening ? "yes" : "no"),
    DETAIL: ({ stateDetail }) => stateDetail,
  }),
};
