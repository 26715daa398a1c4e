import type { StoredMember } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import type { Leg as LegSpec } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { Call } from "../call/call.js";
import type { Calls } from "../call/calls.js";
import { connectLeg, describeLeg } from "../call/leg-spec.js";
import type { Member } from "../call/member.js";
import { memberView, sessionView } from "../call/views.js";
import type { EdgeParts } from "../edge-parts.js";
import type { Leg } from "../plane/leg.js";
import type { SessionRecord } from "./session-store.js";

const MEMBERS_PER_EVENT = 100;
/** After a longer absence, too many reports may have been missed to spare anyone's unicast. */
const MAX_TRUSTED_DOWNTIME_MS = 10_000;

/**
 * Brings a stored session to life, whole or not at all: on its old ports and subchannels if it was this
 * edge's, else on fresh ones. Call control is told of addresses that changed.
 */
export function restoreCall(edge: EdgeParts, calls: Calls, record: SessionRecord): Call {
  const wasMine = record.session.session?.edge === edge.name;
  const session = wasMine ? record.session : { ...record.session, controllingPort: 0 };
  const call = new Call(edge, record.id, record.epoch, session);
  const restored = new Map<Member, StoredMember>();
  calls.add(call);
  try {
    if (call.singleLeg) connect(call.singleLeg, call.spec.controllingLeg);
    for (const [id, stored] of record.members) {
      const member = call.openMember(
        id,
        wasMine ? stored : { ...stored, clientPort: 0, controllingPort: 0, controllingExclusive: false },
      );
      calls.addMember(member);
      connect(member.client, member.spec.clientLeg);
      connect(member.controlling, member.spec.controllingLeg);
      member.hear(stored.member?.heardBearers ?? []);
      restored.set(member, stored);
    }
  } catch (error) {
    calls.remove(call, "call_released");
    throw error;
  }

  const { mappings } = record.session;
  if (wasMine) {
    const trusted =
      performance.now() - edge.membership.previousBeatMs <= MAX_TRUSTED_DOWNTIME_MS ? [...restored] : [];
    const listenersOf = (id: string): Member[] =>
      trusted.flatMap(([member, stored]) => (stored.listeningConversationId === id ? [member] : []));
    // Without its old listeners, a resumed subchannel would never be reported again.
    const resumable = trusted.length > 0 ? mappings : [];
    call.conversation.resume(
      resumable.map((stored) => ({ stored, listeners: listenersOf(stored.conversationId) })),
    );
  }
  const moved = (leg: Leg | undefined, before: LegSpec | undefined): boolean =>
    leg !== undefined && localsOf(before) !== localsOf(describeLeg(leg, before));
  const anyMoved = [...restored].some(
    ([member, stored]) =>
      moved(member.client, stored.member?.clientLeg) ||
      moved(member.controlling, stored.member?.controllingLeg),
  );
  if (!wasMine || anyMoved || moved(call.singleLeg, call.spec.controllingLeg)) announceMove(call);
  return call;
}

function connect(leg: Leg, spec: LegSpec | undefined): void {
  const key = spec?.key
    ? leg.call.edge.keyring.retainLater(spec.key, leg.side === "client" ? "csk" : "spk")
    : undefined;
  connectLeg(leg, spec, key);
}

function localsOf(leg: LegSpec | undefined): string {
  return [leg?.video?.local, leg?.audio?.local, leg?.control?.local].join();
}

function announceMove(call: Call): void {
  const { edge, name } = call;
  const session = sessionView(call);
  const members = [...call.members.values()].map(memberView);
  edge.writer.rewrite(call);
  do {
    const value = { session, members: members.splice(0, MEMBERS_PER_EVENT) };
    const summary = `has new addresses on ${edge.name}`;
    edge.events.publish({ resource: name, summary, detail: { $case: "sessionMoved", value } });
  } while (members.length > 0);
}
