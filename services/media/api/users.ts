import {
  type ApplyReportRequest,
  NotificationBusServiceService,
  type UserRef,
  type UserStatus,
} from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import type { Bus } from "../../../lib/platform/bus/bus.js";
import { serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { addressOfRecord, canonicalUri } from "../../../lib/protocol/sip/uri.js";
import type { Calls } from "../call/calls.js";
import type { Member } from "../call/member.js";
import { applyReport } from "../call/reports.js";

// What `notification` knows of users, applied to their members on this edge.

const BATCH = 500;

/** Returns whether the user is in the report's call here. */
export function applyUserReport(calls: Calls, report: ApplyReportRequest): boolean {
  const sessionUri = report.sessionUri && canonicalUri(report.sessionUri);
  const isInCall = ({ call }: Member): boolean =>
    sessionUri !== "" &&
    sessionUri === (call.spec.sessionUri ? canonicalUri(call.spec.sessionUri) : call.canonicalGroup);
  const members = membersOf(calls, report.user);
  if (report.listening && members.filter(isInCall).length > 1) {
    throw new MbmsError(
      "LISTENING_REFUSED",
      "the user is in this call twice, and the report does not say which listens",
    );
  }
  // The call that it names comes last, because it alone can refuse.
  for (const member of members.toSorted((a, b) => Number(isInCall(a)) - Number(isInCall(b)))) {
    const session = isInCall(member);
    if (session || report.generalPurpose) applyReport(member, { ...report, session, overSip: true });
  }
  return members.some(isInCall);
}

export function applyConfirmedKeys(calls: Calls, statuses: readonly UserStatus[]): void {
  for (const { user, confirmedKeyIds } of statuses) {
    for (const member of membersOf(calls, user)) {
      member.deliveredKeyIds = confirmedKeyIds;
      member.call.edge.writer.touchMember(member);
    }
  }
}

/** Learns what new members' handsets reported, and which keys they got, before they joined. */
export async function introduceNewMembers(calls: Calls, bus: Bus): Promise<void> {
  const notification = bus.client(NotificationBusServiceService);
  while (calls.newMembers.size > 0) {
    const members = new Set<Member>();
    for (const member of calls.newMembers) if (members.add(member).size >= BATCH) break;
    const users = [...members].map(({ call, canonicalUser }) => ({
      service: call.spec.service,
      uri: canonicalUser,
    }));
    const { statuses } = await notification.readUserStatuses({ users });
    for (const { user, heardBearers, confirmedKeyIds } of statuses) {
      for (const member of membersOf(calls, user).filter((candidate) => members.has(candidate))) {
        member.deliveredKeyIds = [...new Set([...member.deliveredKeyIds, ...confirmedKeyIds])];
        if (!member.hasReported) member.hear([...member.heard, ...heardBearers]);
      }
    }
    for (const member of members) calls.newMembers.delete(member);
  }
}

function membersOf(calls: Calls, user: UserRef | undefined): Member[] {
  return user ? calls.membersOf(serviceKindFromProto(user.service), addressOfRecord(user.uri)) : [];
}
