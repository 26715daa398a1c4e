import { Bearer_State, bearer_StateToJSON } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Session_Placement } from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { Mapping } from "../broadcast/mapping.js";
import type { Member } from "./member.js";

/** Why a member is on its path, for an operator who has not read the specification. */
export function explainPath(member: Member, nowMs: number): string {
  const { call, listening, heard } = member;
  if (listening) return explainListener(member, listening, nowMs);
  if (call.spec.group === "") return "a private call stays on unicast";
  if (call.spec.placement === Session_Placement.UNICAST) return "an operator has moved the call to unicast";
  if (heard.length === 0) return "it has not reported hearing any bearer";
  if (!call.conversation.isActive(nowMs) && call.conversation.mappings.size === 0) {
    return `it hears ${heard.join(" and ")}, but nobody is transmitting`;
  }
  return heard.map((bearer) => `it hears ${bearer}, but ${explainUnused(member, bearer, nowMs)}`).join("; ");
}

function explainListener(member: Member, mapping: Mapping, nowMs: number): string {
  const listens = `it listens on ${mapping.carrier.bearer.name}`;
  if (member.inDoubt) return `${listens}, and gets unicast too because its reports cannot reach the edge`;
  if (nowMs < member.holdUntilMs)
    return `${listens}, and gets unicast too because it reported not-listening just before`;
  const obstacle = mapping.control?.obstacle(member);
  const control = obstacle === undefined ? "" : `; its control goes by unicast because ${obstacle}`;
  if (!member.stream) return `${listens}, but ${mapping.view().detail}${control}`;
  return member.spared
    ? listens + control
    : `${listens}, and gets unicast too until the next FEC block${control}`;
}

function explainUnused({ call }: Member, name: string, nowMs: number): string {
  const { conversation, audience, edge } = call;
  const mapping = conversation.mappings.get(name);
  if (mapping?.isMapped) return "has not reported listening to this call";
  if (mapping)
    return `the call ${mapping.ending ? "is leaving it" : "waits for it"}: ${mapping.view().detail}`;
  const bearer = edge.bearers.get(name);
  if (!bearer) return "there is no such bearer now";
  if (bearer.state !== Bearer_State.ACTIVE)
    return `that bearer is ${bearer_StateToJSON(bearer.state).toLowerCase()}`;
  if (!conversation.allows(bearer)) return "the session may not use that bearer";
  const holdOff = conversation.holdOffs.get(name);
  if (holdOff && holdOff.untilMs > nowMs) {
    return `the call stays off it for ${Math.ceil((holdOff.untilMs - nowMs) / 1000)} s more: ${holdOff.detail}`;
  }
  const others = new Set(conversation.mappings.keys());
  const count = audience.hearers(others).get(name) ?? 0;
  return `only ${count} would gain from it, and the call needs ${conversation.threshold}`;
}
