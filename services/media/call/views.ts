import { Member as MemberView, Session } from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { Traffic } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { etagOf } from "../../../lib/platform/grpc/etag.js";
import { formatKeyId } from "../../../lib/protocol/srtp/index.js";
import type { TrafficCount } from "../plane/counters.js";
import type { Call } from "./call.js";
import { explainPath } from "./explanation.js";
import type { Member } from "./member.js";

// Sessions and members as the API shows them.

export function sessionView(call: Call): Session {
  const { conversation, edge } = call;
  return {
    ...call.describe(),
    conversationActive: conversation.isActive(edge.clock.now()),
    mappings: [...conversation.mappings.values()].map((mapping) => mapping.view()),
    effectiveUrgency: call.urgency,
    memberCount: call.members.size,
    traffic: trafficView(call.traffic),
    etag: sessionEtag(call),
  };
}

export function memberView(member: Member): MemberView {
  return {
    ...member.describe(),
    confirmedKeyIds: [
      ...new Set([...member.spec.confirmedKeyIds, ...member.deliveredKeyIds.map(formatKeyId)]),
    ],
    path: member.path,
    explanation: explainPath(member, member.call.edge.clock.now()),
    etag: memberEtag(member),
  };
}

export function sessionEtag(call: Call): string {
  return etagOf(Session.encode(call.describe()).finish());
}

/** Reports do not change it: they are not call control's to overwrite. */
export function memberEtag(member: Member): string {
  return etagOf(MemberView.encode({ ...member.describe(), heardBearers: [], listeningBearer: "" }).finish());
}

export function trafficView({ unicastBytes, broadcastBytes, sparedBytes }: TrafficCount): Traffic {
  return {
    unicastBytes: BigInt(unicastBytes),
    broadcastBytes: BigInt(broadcastBytes),
    sparedBytes: BigInt(sparedBytes),
  };
}
