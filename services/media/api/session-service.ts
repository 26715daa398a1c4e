import type {
  CreateSessionRequest,
  ListSessionsRequest,
  ListSessionsResponse,
  Session,
  SessionServiceService,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { GrpcHandlers } from "../../../lib/platform/grpc/handlers.js";
import { checkId, idFromRequest, parseName, required } from "../../../lib/platform/grpc/names.js";
import { pageToken, readPage } from "../../../lib/platform/grpc/paging.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { signallingBearerName } from "../broadcast/carrier.js";
import type { Calls } from "../call/calls.js";
import { sessionView } from "../call/views.js";
import type { Peers } from "../cluster/peers.js";
import type { Self } from "../cluster/self.js";
import type { SessionStore } from "../cluster/session-store.js";
import type { EdgeParts } from "../edge-parts.js";
import { parentIdOf, sessionIdOf } from "./local-methods.js";
import { rankEdges } from "./placement.js";
import type { Router } from "./router.js";
import { sessionSpec } from "./session-spec.js";

export interface ApiWiring {
  readonly edgeId: string;
  readonly edge: EdgeParts;
  readonly calls: Calls;
  readonly records: SessionStore;
  readonly peers: Peers;
  readonly self: Self;
  readonly router: Router;
}

export function sessionService(wiring: ApiWiring): GrpcHandlers<typeof SessionServiceService> {
  const { router } = wiring;
  const role = "call-control";
  return {
    createSession: { role, handle: (request) => createSession(wiring, request) },
    getSession: {
      role: "viewer",
      handle: (request) => router.onSession(sessionIdOf(request.name), "getSession", request),
    },
    listSessions: { role: "viewer", handle: (request) => listSessions(wiring, request) },
    updateSession: {
      role,
      handle: (request) =>
        router.onSession(sessionIdOf(required(request.session, "session").name), "updateSession", request),
    },
    deleteSession: {
      role,
      handle: (request) =>
        unlessMissing(request, router.onSession(sessionIdOf(request.name), "deleteSession", request)),
    },
    moveConversation: {
      role: "operator",
      handle: (request) => router.onSession(sessionIdOf(request.name), "moveConversation", request),
    },
    createMember: {
      role,
      handle: (request) => router.onSession(sessionIdOf(request.parent), "createMember", request),
    },
    getMember: {
      role: "viewer",
      handle: (request) => router.onSession(parentIdOf(request.name), "getMember", request),
    },
    listMembers: {
      role: "viewer",
      handle: (request) => router.onSession(sessionIdOf(request.parent), "listMembers", request),
    },
    updateMember: {
      role,
      handle: (request) =>
        router.onSession(parentIdOf(required(request.member, "member").name), "updateMember", request),
    },
    deleteMember: {
      role,
      handle: (request) =>
        unlessMissing(request, router.onSession(parentIdOf(request.name), "deleteMember", request)),
    },
    reportListening: {
      role,
      handle: (request) => router.onSession(parentIdOf(request.name), "reportListening", request),
    },
  };
}

export function readSessions(calls: Calls, ids: readonly string[]): Session[] {
  return ids.flatMap((id) => calls.get(id) ?? []).map(sessionView);
}

async function createSession(
  { router, peers, self, edge }: ApiWiring,
  given: CreateSessionRequest,
): Promise<Session> {
  const spec = sessionSpec(required(given.session, "session"));
  const request = {
    ...given,
    sessionId: checkId(given.sessionId || idFromRequest(given.requestId), "session_id"),
  };
  const owner = await router.ownerOf(request.sessionId);
  if (owner !== undefined) return router.onEdge(owner, "createSession", request);
  if (request.edge !== "")
    return router.onEdge(parseName("edges/{edge}", request.edge).edge, "createSession", request);

  const bearers = edge.bearers
    .all()
    .filter(
      ({ name, service }) =>
        service === spec.service && (spec.bearers.length === 0 || spec.bearers.includes(name)),
    );
  const edges = [self.describe(), ...peers.live().map((peer) => peer.edge)];
  let refusal = new MbmsError("EDGE_UNAVAILABLE", "no edge takes sessions now: all are draining or starting");
  for (const { name } of rankEdges(edges, spec.group === "" ? [] : bearers.map(signallingBearerName))) {
    try {
      return await router.onEdge(name.slice("edges/".length), "createSession", request);
    } catch (error) {
      // After these, that edge has surely not created it.
      const declined =
        error instanceof MbmsError &&
        ["EDGE_UNAVAILABLE", "EDGE_FULL", "BUS_UNAVAILABLE"].includes(error.reason);
      if (!declined) throw error;
      refusal = error;
    }
  }
  throw refusal;
}

async function listSessions(
  { edgeId, calls, records, router }: ApiWiring,
  request: ListSessionsRequest,
): Promise<ListSessionsResponse> {
  const { size, after } = readPage(request);
  const found = await records.idsAfter(after, size + 1);
  const ids = found.slice(0, size);
  const owners = await Promise.all(ids.map((id) => router.ownerOf(id)));
  const answers = await Promise.all(
    [...new Set(owners)].map(async (instance) => {
      const theirs = ids.filter((_, index) => owners[index] === instance);
      if (instance === undefined || instance === edgeId) return readSessions(calls, theirs);
      return (
        (await router.edges.readSessions({ ids: theirs }, { instance }).catch(() => undefined))?.sessions ??
        []
      );
    }),
  );
  const sessions = new Map(answers.flat().map((session) => [session.name, session]));
  const names = ids.filter((_, index) => owners[index] !== undefined).map((id) => `sessions/${id}`);
  return {
    sessions: names.flatMap((name) => sessions.get(name) ?? []),
    unreachable: names.filter((name) => !sessions.has(name)),
    nextPageToken: found.length > size ? pageToken(ids.at(-1) ?? "") : "",
  };
}

async function unlessMissing(
  { allowMissing }: { allowMissing: boolean },
  deletion: Promise<object>,
): Promise<object> {
  try {
    return await deletion;
  } catch (error) {
    if (allowMissing && error instanceof MbmsError && error.reason === "SESSION_NOT_FOUND") return {};
    throw error;
  }
}
