import { SubscriberDialog, Subscription, User } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { serviceKindFromProto, serviceKindToProto } from "../../../lib/platform/grpc/values.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { isToken } from "../../../lib/protocol/sip/headers.js";
import { canonicalUri, wireUri } from "../../../lib/protocol/sip/uri.js";

const MAX_IDENTITIES = 8;
const MAX_ROUTES = 8;
const MAX_AREAS = 256;
const MAX_GROUPS = 256;
const MAX_TOKEN_CHARS = 256;
const MAX_CSEQ_OFFSET = 2 ** 30;

/** The fields of a user that call control sets, checked and without duplicates. */
export function checkUser(user: User): User {
  const badArea = user.serviceAreas.find((area) => area > 0xffff);
  if (badArea !== undefined) throw invalid("user.service_areas", `has ${badArea}; codes go from 0 to 65535`);
  uri(user.uri, "user.uri");
  return User.fromPartial({
    service: serviceKindToProto(serviceKindFromProto(user.service)),
    // A KMS derives a user's keys from the exact spelling of their ID, so it is kept.
    uri: user.uri.trim().replace(/^<\s*(.*?)\s*>$/, "$1"),
    publicIdentities: list(user.publicIdentities, "user.public_identities", MAX_IDENTITIES, uri),
    serviceAreas: list(user.serviceAreas, "user.service_areas", MAX_AREAS, (area) => area),
    groups: list(user.groups, "user.groups", MAX_GROUPS, (group, field) => canonicalUri(uri(group, field))),
  });
}

/** The fields of a subscription that call control sets, each safe to put in a SIP header. */
export function checkSubscription({ group, dialog, forward, partial }: Subscription): Subscription {
  const given = forward ?? SubscriberDialog.fromPartial({});
  const optional = (check: (text: string, field: string) => string, text: string, field: string): string =>
    text === "" ? "" : check(text, `subscription.${field}`);
  if (given.cseqOffset > MAX_CSEQ_OFFSET)
    throw invalid("subscription.forward.cseq_offset", `is above ${MAX_CSEQ_OFFSET}`);
  return Subscription.fromPartial({
    group: canonicalUri(uri(group, "subscription.group")),
    partial,
    dialog: {
      callId: callId(dialog?.callId ?? "", "subscription.dialog.call_id"),
      subscriberTag: tag(dialog?.subscriberTag ?? "", "subscription.dialog.subscriber_tag"),
      notifierTag: optional(tag, dialog?.notifierTag ?? "", "dialog.notifier_tag"),
    },
    forward: {
      target: optional(uri, given.target, "forward.target"),
      routes: list(given.routes, "subscription.forward.routes", MAX_ROUTES, uri, false),
      callId: optional(callId, given.callId, "forward.call_id"),
      subscriberUri: optional(uri, given.subscriberUri, "forward.subscriber_uri"),
      subscriberTag: optional(tag, given.subscriberTag, "forward.subscriber_tag"),
      notifierUri: optional(uri, given.notifierUri, "forward.notifier_uri"),
      notifierTag: optional(tag, given.notifierTag, "forward.notifier_tag"),
      contact: optional(uri, given.contact, "forward.contact"),
      cseqOffset: given.cseqOffset,
    },
  });
}

function list<T>(
  items: readonly T[],
  field: string,
  max: number,
  check: (item: T, field: string) => T,
  unique = true,
): T[] {
  if (items.length > max) throw invalid(field, `has ${items.length} entries; the most is ${max}`);
  const checked = items.map((item) => check(item, field));
  return unique ? [...new Set(checked)] : checked;
}

function uri(text: string, field: string): string {
  if (text === "") throw invalid(field, "is required");
  try {
    return wireUri(text);
  } catch (error) {
    throw new MbmsError("URI_INVALID", `${field}: ${messageOf(error)}`);
  }
}

function tag(text: string, field: string): string {
  if (isToken(text.trim()) && text.length <= MAX_TOKEN_CHARS) return text.trim();
  throw invalid(field, `must be a SIP token of 1 to ${MAX_TOKEN_CHARS} characters`);
}

function callId(text: string, field: string): string {
  if (/^[\x21-\x7e]+$/.test(text.trim()) && text.length <= MAX_TOKEN_CHARS) return text.trim();
  throw invalid(field, `must be 1 to ${MAX_TOKEN_CHARS} printable ASCII characters without spaces`);
}

function invalid(field: string, problem: string): MbmsError {
  return new MbmsError("FIELD_INVALID", `${field} ${problem}`);
}
