import { Urgency } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import {
  type ControlMessage,
  decodeControl,
  isTransmissionControl,
} from "../../../lib/protocol/rtcp/index.js";
import type { Leg } from "../plane/leg.js";
import { CHANNEL, type Channel } from "../plane/port-pool.js";
import type { Member } from "./member.js";

const URGENCIES = {
  normal: Urgency.NORMAL,
  "imminent-peril": Urgency.IMMINENT_PERIL,
  emergency: Urgency.EMERGENCY,
} as const;

/** Relays a datagram of transmission or floor control (TS 24.581 §6.4.2, TS 24.380 §6.4.2). */
export function relayControl({ member, call, side }: Leg, datagram: Buffer, nowMs: number): void {
  const { counters } = call.edge;
  if (!member) return;
  let messages: ControlMessage[];
  try {
    messages = decodeControl(datagram);
  } catch (error) {
    if (!(error instanceof MbmsError)) throw error;
    return void counters.drops.malformed++;
  }

  // §10.2.2.2 starts a conversation; §10.2.3.4 lets any other message prolong it.
  const opener = side === "client" ? "request" : "taken";
  const opens = messages.some(({ kind }) => kind === opener);
  if (opens && !call.conversation.isActive(nowMs)) call.indicate(Urgency.NORMAL);
  if (opens) call.conversation.begin(nowMs);
  else call.conversation.prolong(nowMs);

  if (side === "client") {
    member.controlling.sendControl(CHANNEL.control, datagram);
    counters.controlMessages.uplink++;
    return;
  }
  const unicast = messages.filter((message) => !takeForBearer(member, message, nowMs));
  if (unicast.length === messages.length) member.sendControl(datagram);
  else if (unicast.length > 0) member.sendControl(Buffer.concat(unicast.map(({ bytes }) => bytes)));
}

/** Relays RTCP reports, which never go on a bearer. */
export function relayRtcp({ member, call, side }: Leg, channel: Channel, packet: Buffer): void {
  if (!member) for (const each of call.members.values()) each.client.sendControl(channel, packet);
  else if (side === "client") (call.singleLeg ?? member.controlling).sendControl(channel, packet);
  else member.client.sendControl(channel, packet);
}

/** Looks into a message from the controlling function, and returns whether the bearer has it in hand. */
function takeForBearer(member: Member, message: ControlMessage, nowMs: number): boolean {
  const { call } = member;
  if (!isTransmissionControl(message) || message.service !== call.service) return false;
  if (message.urgency) call.indicate(URGENCIES[message.urgency]);
  const { kind } = message;
  if (kind === "request" || kind === "other") return false;

  const control = member.listening?.control;
  const wanted =
    call.edge.settings.broadcastMessages.includes(kind) && nowMs >= member.holdUntilMs && !member.inDoubt;
  const taken = wanted && control !== undefined && control.divert(member, message, nowMs);
  // What only a late joiner is told leaves the repeats alone if it says the same.
  if (!taken)
    for (const mapping of call.conversation.mappings.values()) mapping.control?.notice(message, nowMs);
  return taken;
}
