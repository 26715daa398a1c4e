import { SubscriberDialog } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import {
  type Header,
  header,
  parseNameAddress,
  requiredHeader,
  sequenceOf,
} from "../../../lib/protocol/sip/headers.js";
import type { SipRequest } from "../../../lib/protocol/sip/message.js";
import { dialogRequest } from "../../../lib/protocol/sip/request.js";

/** Headers about the hop or the dialog that the NOTIFY came in. All others travel on. */
const REPLACED = ["via", "route", "max-forwards", "from", "to", "call-id", "cseq", "content-length"];
const MAX_HOPS = 70;

/**
 * The NOTIFY for the handset's dialog, with the body untouched. Its CSeq follows the arriving one, so
 * replicas need no shared counter, and the handset itself refuses one that was overtaken.
 */
export function forwardedNotify(
  notify: SipRequest,
  dialog: SubscriberDialog | undefined,
  defaultTarget: string,
): SipRequest {
  const forward = dialog ?? SubscriberDialog.fromPartial({});
  const stated = header(notify, "Max-Forwards") ?? "";
  const hops = /^\d+$/.test(stated) ? Math.min(Number(stated), MAX_HOPS) : MAX_HOPS;
  if (hops === 0)
    throw new MbmsError("SIP_HOPS_EXHAUSTED", "Max-Forwards is 0: is the SIP core sending our NOTIFY back?");

  const replaced = [
    ...REPLACED,
    ...(forward.callId ? ["record-route"] : []),
    ...(forward.contact ? ["contact"] : []),
  ];
  const headers: Header[] = [
    ...forward.routes.map((route): Header => ["Route", `<${route}>`]),
    ...(forward.contact ? [["Contact", `<${forward.contact}>`] as const] : []),
    ...notify.headers.filter(([name]) => !replaced.includes(name.toLowerCase())),
  ];
  const from = parseNameAddress(requiredHeader(notify, "From"));
  const to = parseNameAddress(requiredHeader(notify, "To"));
  return dialogRequest(
    "NOTIFY",
    forward.target || defaultTarget,
    {
      callId: forward.callId || requiredHeader(notify, "Call-ID"),
      from: forward.notifierUri || from.uri,
      fromTag: forward.notifierTag || (from.tag ?? ""),
      to: forward.subscriberUri || to.uri,
      toTag: forward.subscriberTag || to.tag,
    },
    sequenceOf(notify).number + forward.cseqOffset,
    { headers, body: notify.body },
    hops - 1,
  );
}
