import {
  type Bearer,
  Bearer_State,
  type Reservation,
  Reservation_State,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Replica_State } from "../../../lib/api/generated/mcxcast/v1/cluster.js";
import {
  Mapping_State,
  type Member,
  Member_Path,
  type Session,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import { SERVICE_NAMES } from "../../../lib/platform/service/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { allPages, type Connection } from "../operator/connection.js";
import { lastIdOf } from "../operator/resource-names.js";
import { API } from "../operator/services.js";
import type { Problem, Snapshot } from "../operator/snapshot.js";
import {
  carriageOf,
  enumWord,
  listenerCountOf,
  occupancyOf,
  serviceWord,
  urgencyWord,
} from "../operator/tables.js";

/** How much is shown in detail, which bounds what one page asks of the cluster each second. */
const MAX_BEARERS = 32;
const MAX_SESSIONS = 24;
const MAX_MEMBERS = 200;

/** What the page draws. It holds no keys, and no addresses of members. */
export async function readView(connection: Connection, snapshot: Snapshot): Promise<object> {
  const problems: Problem[] = [...snapshot.problems];
  async function orNone<T>(resource: string, read: Promise<T[]>): Promise<T[]> {
    try {
      return await read;
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      // It may have ended since it was listed.
      if (!error.reason.endsWith("_NOT_FOUND")) problems.push({ resource, message: error.message });
      return [];
    }
  }
  const sessionService = connection.client(API.SessionService);
  const bearerService = connection.client(API.BearerService);

  const sessions =
    snapshot.edges.length === 0
      ? []
      : await orNone(
          "sessions",
          allPages(
            (page) => sessionService.listSessions(page),
            (page) => page.sessions,
          ),
        );
  const fullest = new Set(
    snapshot.bearers.toSorted((a, b) => occupancyOf(b) - occupancyOf(a)).slice(0, MAX_BEARERS),
  );
  const bearers = await Promise.all(
    snapshot.bearers
      .filter((bearer) => fullest.has(bearer))
      .map(async (bearer) => {
        const read = allPages(
          (page) => bearerService.listReservations({ parent: bearer.name, ...page }),
          (page) => page.reservations,
        );
        return bearerView(bearer, await orNone(bearer.name, read));
      }),
  );
  const busiest = sessions.toSorted(byInterest).slice(0, MAX_SESSIONS);
  const calls = await Promise.all(
    busiest.map(async (session) => {
      const read = sessionService.listMembers({ parent: session.name, pageSize: MAX_MEMBERS });
      return sessionView(
        session,
        await orNone(
          session.name,
          read.then(({ members }) => members),
        ),
      );
    }),
  );
  return {
    problems,
    airtime: snapshot.airtime,
    services: SERVICE_NAMES.map((name) => {
      const own = snapshot.replicas.filter(({ service }) => service === name);
      return {
        name,
        count: own.length,
        readyCount: own.filter(({ state }) => state === Replica_State.READY).length,
      };
    }),
    bearerCount: snapshot.bearers.length,
    sessionCount: sessions.length,
    onAirCount: sessions.filter(({ mappings }) =>
      mappings.some(({ state }) => state === Mapping_State.MAPPED),
    ).length,
    memberCount: sessions.reduce((sum, { memberCount }) => sum + memberCount, 0),
    listenerCount: sessions.reduce((sum, session) => sum + listenerCountOf(session), 0),
    bearers,
    sessions: calls,
  };
}

function byInterest(a: Session, b: Session): number {
  return (
    Number(b.conversationActive) - Number(a.conversationActive) ||
    b.effectiveUrgency - a.effectiveUrgency ||
    b.memberCount - a.memberCount
  );
}

function bearerView(bearer: Bearer, reservations: readonly Reservation[]): object {
  return {
    id: lastIdOf(bearer.name),
    service: serviceWord(bearer.service),
    state: enumWord(Bearer_State, bearer.state),
    tmgi: bearer.tmgi,
    hasFec: bearer.fec !== undefined,
    secure: bearer.secure,
    bitrateBps: bearer.bitrateBps,
    signallingBps: bearer.capacity?.signallingBps ?? 0,
    occupancy: occupancyOf(bearer),
    conversations: reservations.map(({ session, group, bitrateBps, urgency, state }) => ({
      id: lastIdOf(session),
      group,
      bitrateBps,
      urgency: urgencyWord(urgency),
      state: enumWord(Reservation_State, state),
    })),
  };
}

function sessionView(session: Session, members: readonly Member[]): object {
  return {
    id: lastIdOf(session.name),
    group: session.group,
    service: serviceWord(session.service),
    urgency: urgencyWord(session.effectiveUrgency),
    carriage: carriageOf(session),
    memberCount: session.memberCount,
    listenerCount: listenerCountOf(session),
    members: members.map(({ user, path, explanation }) => ({
      user,
      path: enumWord(Member_Path, path),
      explanation,
    })),
  };
}
