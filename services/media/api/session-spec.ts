import { ServiceKind, Urgency } from "../../../lib/api/generated/mcxcast/v1/common.js";
import {
  Member,
  Session,
  Session_Ingress,
  Session_Placement,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { MaskRules } from "../../../lib/platform/grpc/field-mask.js";
import { parseName, required } from "../../../lib/platform/grpc/names.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { MAX_URI_OCTETS } from "../../../lib/protocol/rtcp/index.js";
import { canonicalUri } from "../../../lib/protocol/sip/uri.js";
import { formatKeyId, parseKeyId } from "../../../lib/protocol/srtp/index.js";

// Checks what call control sends, fills in defaults and leaves out what is output only.

const MAX_BITRATE_BPS = 1_000_000_000;
const MAX_PACKET_RATE = 100_000;
const MAX_LIST = 64;

export const SESSION_MASK: MaskRules = {
  mutable: [
    "session_uri",
    "bitrate_bps",
    "packet_rate",
    "urgency",
    "priority",
    "min_listeners",
    "bearers",
    "controlling_leg",
  ],
  immutable: ["service", "group", "ingress"],
  ignored: [
    "name",
    "placement",
    "edge",
    "conversation_active",
    "effective_urgency",
    "mappings",
    "member_count",
    "traffic",
    "create_time",
    "etag",
  ],
};

export const MEMBER_MASK: MaskRules = {
  mutable: ["client_leg", "controlling_leg", "confirmed_key_ids"],
  immutable: ["user"],
  ignored: ["name", "heard_bearers", "listening_bearer", "path", "explanation", "etag"],
};

export function sessionSpec(given: Session, kept?: Pick<Session, "placement" | "createTime">): Session {
  const service = known(given.service, "service", ServiceKind.MCPTT) || ServiceKind.MCVIDEO;
  const ingress = known(given.ingress, "ingress", Session_Ingress.SINGLE) || Session_Ingress.PER_MEMBER;
  if (given.controllingLeg && ingress !== Session_Ingress.SINGLE) {
    throw new MbmsError(
      "SESSION_INVALID",
      "controlling_leg needs the SINGLE ingress; otherwise each member has its own",
    );
  }
  atMost(given.bearers.length, MAX_LIST, "the number of bearers");
  for (const bearer of given.bearers) parseName("bearers/{bearer}", bearer);
  return Session.create({
    service,
    ingress,
    group: given.group && checkUri(given.group, "group"),
    sessionUri: given.sessionUri && checkUri(given.sessionUri, "session_uri", 1024),
    bitrateBps:
      atMost(given.bitrateBps, MAX_BITRATE_BPS, "bitrate_bps") ||
      (service === ServiceKind.MCPTT ? 64_000 : 1_000_000),
    packetRate: atMost(given.packetRate, MAX_PACKET_RATE, "packet_rate"),
    urgency: known(given.urgency, "urgency", Urgency.EMERGENCY) || Urgency.NORMAL,
    priority: atMost(given.priority, 255, "priority"),
    minListeners: given.minListeners,
    bearers: given.bearers,
    controllingLeg: given.controllingLeg,
    placement: kept?.placement ?? Session_Placement.AUTOMATIC,
    createTime: kept?.createTime ?? new Date(),
  });
}

export function memberSpec({ user, clientLeg, controllingLeg, confirmedKeyIds }: Member): Member {
  atMost(confirmedKeyIds.length, MAX_LIST, "the number of confirmed_key_ids");
  return Member.create({
    user: checkUri(required(user, "member.user"), "user"),
    clientLeg,
    controllingLeg,
    confirmedKeyIds: confirmedKeyIds.map((id) => formatKeyId(parseKeyId(id))),
  });
}

/** Refuses a number that is no value of its enum. */
export function known<T extends number>(value: T, field: string, highest: number): T {
  if (value < 0 || value > highest)
    throw new MbmsError("REQUEST_INVALID", `${field} has the unknown value ${value}`);
  return value;
}

function atMost(value: number, limit: number, field: string): number {
  if (value > limit)
    throw new MbmsError("REQUEST_INVALID", `${field} is ${value}, above the limit of ${limit}`);
  return value;
}

function checkUri(uri: string, field: string, maxOctets = MAX_URI_OCTETS): string {
  atMost(Buffer.byteLength(uri), maxOctets, `the length of ${field}`);
  try {
    canonicalUri(uri);
  } catch (error) {
    throw new MbmsError("URI_INVALID", `${field}: ${messageOf(error)}`);
  }
  return uri;
}
