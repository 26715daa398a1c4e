import { Edge_State, EdgeServiceService } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import {
  type CreateSessionRequest,
  type Session,
  SessionServiceService,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import { parseName, required } from "../../../lib/platform/grpc/names.js";
import { durationToMs } from "../../../lib/platform/grpc/values.js";
import type { RequestOf, ResponseOf } from "../../../lib/platform/rpc.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Call } from "../call/call.js";
import type { Calls } from "../call/calls.js";
import { memberView, sessionView } from "../call/views.js";
import type { Self } from "../cluster/self.js";
import type { Succession } from "../cluster/succession.js";
import type { EdgeParts } from "../edge-parts.js";
import {
  createMember,
  deleteMember,
  listMembers,
  MEMBER_NAME,
  memberOf,
  reportListening,
  updateMember,
} from "./members.js";
import {
  createSession,
  deleteSession,
  existingSession,
  moveConversation,
  updateSession,
} from "./sessions.js";

export const METHODS = { ...SessionServiceService, ...EdgeServiceService };

/** The methods that one particular edge must run. */
export type LocalMethod = Exclude<keyof typeof METHODS, "listSessions" | "listEdges" | "capturePackets">;
export type Request<M extends LocalMethod> = RequestOf<(typeof METHODS)[M]>;
export type Response<M extends LocalMethod> = ResponseOf<(typeof METHODS)[M]>;
export type LocalMethods = {
  readonly [M in LocalMethod]: (request: Request<M>) => Promise<Response<M>> | Response<M>;
};

export const sessionIdOf = (name: string): string => parseName("sessions/{session}", name).session;
export const parentIdOf = (name: string): string => parseName(MEMBER_NAME, name).session;

export function localMethods(
  edge: EdgeParts,
  calls: Calls,
  self: Self,
  succession: Succession,
): LocalMethods {
  function callOf(id: string): Call {
    const call = calls.get(id);
    if (call) return call;
    throw new MbmsError("SESSION_UNAVAILABLE", `sessions/${id} is being moved, restored or deleted; retry`);
  }

  /** The session may have left while the change waited for its turn. */
  const inTurn = <T>(id: string, change: (call: Call) => Promise<T>): Promise<T> =>
    callOf(id).inTurn(() => change(callOf(id)));

  async function create(request: CreateSessionRequest): Promise<Session> {
    const { sessionId } = request;
    const existing = calls.get(sessionId);
    if (existing) return existingSession(existing, request);
    if (!succession.restored || succession.creating.has(sessionId) || self.state !== Edge_State.SERVING) {
      const cause = self.state === Edge_State.DRAINING ? "it is draining" : "it is not ready";
      throw new MbmsError("EDGE_UNAVAILABLE", `${edge.name} cannot take sessions/${sessionId} now: ${cause}`);
    }
    if (!self.hasRoom()) {
      throw new MbmsError(
        "EDGE_FULL",
        `${edge.name} has no room: see media.maxSessions, maxMembers and ports`,
      );
    }
    succession.creating.add(sessionId);
    try {
      return await createSession(edge, calls, request);
    } finally {
      succession.creating.delete(sessionId);
    }
  }

  const empty = (): Record<string, never> => ({});
  return {
    createSession: create,
    getSession: ({ name }) => sessionView(callOf(sessionIdOf(name))),
    updateSession: (request) =>
      inTurn(sessionIdOf(required(request.session, "session").name), (call) => updateSession(call, request)),
    async deleteSession(request) {
      const id = sessionIdOf(request.name);
      if (!(await succession.discardUnrestorable(id)))
        await inTurn(id, (call) => deleteSession(calls, call, request));
      return {};
    },
    moveConversation: (request) =>
      inTurn(sessionIdOf(request.name), (call) => moveConversation(call, request)),
    createMember: (request) =>
      inTurn(sessionIdOf(request.parent), (call) => createMember(calls, call, request)),
    getMember: ({ name }) => memberView(memberOf(callOf(parentIdOf(name)), name)),
    listMembers: (request) => listMembers(callOf(sessionIdOf(request.parent)), request),
    updateMember: (request) =>
      inTurn(parentIdOf(required(request.member, "member").name), (call) => updateMember(call, request)),
    deleteMember: (request) =>
      inTurn(parentIdOf(request.name), (call) => deleteMember(calls, call, request)).then(empty),
    // Not in turn: a report takes effect at once, whatever Redis is doing.
    reportListening: (request) => reportListening(callOf(parentIdOf(request.name)), request),
    getEdge: () => self.describe(),
    drainEdge: ({ timeout }) => {
      self.drain(timeout && durationToMs(timeout));
      return self.describe();
    },
    resumeEdge: () => {
      self.resume();
      return self.describe();
    },
  };
}
