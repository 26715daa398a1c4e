import { StoredMember } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import {
  type CreateMemberRequest,
  type DeleteMemberRequest,
  type ListMembersRequest,
  type ListMembersResponse,
  type Member as MemberView,
  type ReportListeningRequest,
  ReportListeningRequest_Scope as Scope,
  type UpdateMemberRequest,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import { checkEtag } from "../../../lib/platform/grpc/etag.js";
import { applyFieldMask } from "../../../lib/platform/grpc/field-mask.js";
import { checkId, idFromRequest, parseName, required } from "../../../lib/platform/grpc/names.js";
import { pageOf } from "../../../lib/platform/grpc/paging.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Call } from "../call/call.js";
import type { Calls } from "../call/calls.js";
import type { Member } from "../call/member.js";
import { applyReport } from "../call/reports.js";
import { memberEtag, memberView } from "../call/views.js";
import { changeLegs, remember } from "./leg-change.js";
import { MEMBER_MASK, memberSpec } from "./session-spec.js";

// SessionService's methods on members, as the edge that has the session runs them.

export const MEMBER_NAME = "sessions/{session}/members/{member}";
/** A page must fit one NATS message when another replica asks for it. */
const MAX_PAGE_SIZE = 500;

export function memberOf(call: Call, name: string): Member {
  const member = call.members.get(parseName(MEMBER_NAME, name).member);
  if (!member) throw new MbmsError("MEMBER_NOT_FOUND", `there is no ${name}`);
  return member;
}

export async function createMember(
  calls: Calls,
  call: Call,
  request: CreateMemberRequest,
): Promise<MemberView> {
  const { edge } = call;
  const { requestId } = request;
  const id = checkId(request.memberId || idFromRequest(requestId), "member_id");
  const existing = call.members.get(id);
  if (existing && requestId !== "" && existing.createRequestId === requestId) return memberView(existing);
  if (existing) throw new MbmsError("MEMBER_EXISTS", `${existing.name} exists already`);
  if (calls.memberCount >= edge.settings.maxMembers) {
    throw new MbmsError("EDGE_FULL", `${edge.name} has ${calls.memberCount} members, its media.maxMembers`);
  }

  const spec = memberSpec(required(request.member, "member"));
  const member = call.openMember(id, StoredMember.create({ member: spec, createRequestId: requestId }));
  try {
    await connect(member, spec, []);
  } catch (error) {
    call.closeMember(member);
    throw error;
  }
  calls.addMember(member);
  return memberView(member);
}

export async function updateMember(call: Call, request: UpdateMemberRequest): Promise<MemberView> {
  const update = required(request.member, "member");
  const member = memberOf(call, update.name);
  if (member.updateRequestIds.includes(request.requestId)) return memberView(member);
  checkEtag(update.etag, memberEtag(member));
  const spec = memberSpec(applyFieldMask(member.describe(), update, request.updateMask, MEMBER_MASK));
  await connect(member, spec, remember(member.updateRequestIds, request.requestId));
  return memberView(member);
}

export async function deleteMember(calls: Calls, call: Call, request: DeleteMemberRequest): Promise<void> {
  if (request.allowMissing && !call.members.has(parseName(MEMBER_NAME, request.name).member)) return;
  const member = memberOf(call, request.name);
  checkEtag(request.etag, memberEtag(member));
  await call.edge.writer.commit(call, { members: [[member.id, undefined]] });
  calls.removeMember(member);
}

export function listMembers(call: Call, request: ListMembersRequest): ListMembersResponse {
  const page = { ...request, pageSize: Math.min(request.pageSize, MAX_PAGE_SIZE) };
  const { items, nextPageToken } = pageOf(call.members.values(), page, ({ id }) => id);
  return { members: items.map(memberView), nextPageToken };
}

export async function reportListening(call: Call, request: ReportListeningRequest): Promise<MemberView> {
  const { bearers } = call.edge;
  const { bearer, scope, listening } = request;
  if (scope !== Scope.GENERAL_PURPOSE && scope !== Scope.SESSION) {
    throw new MbmsError("REQUEST_INVALID", "scope is required: GENERAL_PURPOSE or SESSION");
  }
  const session = scope === Scope.SESSION;
  if (bearer !== "" || listening || !session) parseName("bearers/{bearer}", required(bearer, "bearer"));
  if (listening && !bearers.get(bearer)) {
    await bearers.refresh();
    if (!bearers.get(bearer)) throw new MbmsError("BEARER_NOT_FOUND", `there is no ${bearer}`);
  }
  const member = memberOf(call, request.name);
  applyReport(member, {
    bearers: bearer ? [bearer] : [],
    listening,
    session,
    generalPurpose: !session,
    overSip: false,
  });
  return memberView(member);
}

async function connect(member: Member, spec: MemberView, requestIds: readonly string[]): Promise<void> {
  const { call, id, client, controlling } = member;
  const legs = [
    [client, spec.clientLeg],
    [controlling, spec.controllingLeg],
  ] as const;
  await changeLegs(legs, () =>
    call.edge.writer.commit(call, { members: [[id, member.stored(spec, requestIds)]] }),
  );
  member.spec = spec;
  member.updateRequestIds = requestIds;
}
