import { StoredSession } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import {
  type CreateSessionRequest,
  type DeleteSessionRequest,
  type MoveConversationRequest,
  type Session,
  Session_Placement,
  type UpdateSessionRequest,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import { checkEtag } from "../../../lib/platform/grpc/etag.js";
import { applyFieldMask } from "../../../lib/platform/grpc/field-mask.js";
import { required } from "../../../lib/platform/grpc/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { Call } from "../call/call.js";
import type { Calls } from "../call/calls.js";
import { sessionEtag, sessionView } from "../call/views.js";
import type { EdgeParts } from "../edge-parts.js";
import { changeLegs, remember } from "./leg-change.js";
import { known, SESSION_MASK, sessionSpec } from "./session-spec.js";

// SessionService's methods on sessions, as the edge that has the session runs them.

export async function createSession(
  edge: EdgeParts,
  calls: Calls,
  request: CreateSessionRequest,
): Promise<Session> {
  const { sessionId, requestId } = request;
  const session = sessionSpec(required(request.session, "session"));
  const call = new Call(edge, sessionId, 1, StoredSession.create({ session, createRequestId: requestId }));
  try {
    await changeLegs(call.singleLeg ? [[call.singleLeg, session.controllingLeg]] : [], () =>
      edge.writer.create(call),
    );
  } catch (error) {
    call.close();
    throw error;
  }
  calls.add(call);
  return sessionView(call);
}

/** The answer to creating a session that exists: itself for a retry, else an error. */
export function existingSession(call: Call, { requestId }: CreateSessionRequest): Session {
  if (requestId === "" || requestId !== call.createRequestId) {
    throw new MbmsError("SESSION_EXISTS", `${call.name} exists already`);
  }
  return sessionView(call);
}

export async function updateSession(
  call: Call,
  { session, updateMask, requestId }: UpdateSessionRequest,
): Promise<Session> {
  if (call.updateRequestIds.includes(requestId)) return sessionView(call);
  const update = required(session, "session");
  checkEtag(update.etag, sessionEtag(call));
  const spec = sessionSpec(applyFieldMask(call.describe(), update, updateMask, SESSION_MASK), call.spec);
  await replaceSpec(call, spec, remember(call.updateRequestIds, requestId));
  return sessionView(call);
}

export async function moveConversation(call: Call, request: MoveConversationRequest): Promise<Session> {
  const placement = known(request.placement, "placement", Session_Placement.BROADCAST);
  if (placement === Session_Placement.PLACEMENT_UNSPECIFIED) {
    throw new MbmsError("REQUEST_INVALID", "placement is required: AUTOMATIC, UNICAST or BROADCAST");
  }
  if (placement === Session_Placement.BROADCAST && call.spec.group === "") {
    throw new MbmsError("MOVE_REFUSED", `${call.name} is a private call, which stays on unicast`);
  }
  await replaceSpec(call, { ...call.spec, placement }, call.updateRequestIds);
  call.conversation.holdOffs.clear();
  if (placement === Session_Placement.BROADCAST) call.conversation.begin(call.edge.clock.now());
  call.conversation.replan();
  return sessionView(call);
}

export async function deleteSession(
  calls: Calls,
  call: Call,
  { etag }: Pick<DeleteSessionRequest, "etag">,
): Promise<void> {
  checkEtag(etag, sessionEtag(call));
  await call.edge.writer.remove(call);
  calls.remove(call, "call_released");
  call.edge.events.publish({
    resource: call.name,
    summary: "was deleted",
    detail: { $case: "deleted", value: {} },
  });
}

async function replaceSpec(call: Call, spec: Session, requestIds: readonly string[]): Promise<void> {
  const { singleLeg, conversation, spec: before, urgency } = call;
  const commit = (): Promise<void> =>
    call.edge.writer.commit(call, { session: call.stored(spec, requestIds) });
  await changeLegs(singleLeg ? [[singleLeg, spec.controllingLeg]] : [], commit);
  call.spec = spec;
  call.updateRequestIds = requestIds;
  if (spec.bitrateBps !== before.bitrateBps || spec.packetRate !== before.packetRate) {
    conversation.holdOffs.clear();
    conversation.end("rate_changed");
  }
  if (spec.priority !== before.priority || call.urgency !== urgency) conversation.rerank();
  conversation.replan();
}
