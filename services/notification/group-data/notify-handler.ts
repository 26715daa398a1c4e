import { type Bearer, Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { Subscription } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { type GroupData, parseGroupDocument } from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import {
  header,
  isToken,
  parseNameAddress,
  parseParameterized,
  requiredHeader,
  sequenceOf,
} from "../../../lib/protocol/sip/headers.js";
import type { SipRequest } from "../../../lib/protocol/sip/message.js";
import { describeResponse, type Reply, refusal } from "../../../lib/protocol/sip/response.js";
import type { Subscriptions } from "../api/subscriptions.js";
import type { BroadcastView } from "../broadcast-view.js";
import type { CoreLink } from "../core-link.js";
import { neededVersions } from "../key-catalogue.js";
import { digestOf, recordKeys } from "../roster/records.js";
import type { Roster, ServedUser } from "../roster/roster.js";
import { Turnstile } from "../turnstile.js";
import type { Broadcasts } from "./broadcasts.js";
import { forwardedNotify } from "./forward.js";
import type { Admission, Arrival, Ledger } from "./ledger.js";

export interface NotifyHandlerParts {
  readonly roster: Roster;
  readonly view: BroadcastView;
  readonly ledger: Ledger;
  readonly broadcasts: Broadcasts;
  readonly subscriptions: Subscriptions;
  readonly core: CoreLink;
  readonly onPath: (path: "broadcast" | "unicast") => void;
}

interface Decision {
  readonly user: ServedUser;
  readonly arrival: Arrival;
  /** Whether the ledger knows of it. */
  readonly isAdmitted: boolean;
  /** Whether the user has it from a bearer. */
  readonly isCovered: boolean;
}

const AT_ONCE = 64;
/** Another replica may just have heard `not-listening`, so only a current roster allows a broadcast. */
const PATIENCE_MS = 2000;
const BY_UNICAST: Admission = { verdict: "unicast", version: 0, unicastAtMs: 0 };

/** Takes the controlling function's NOTIFYs to their subscribers: over a bearer if that says all, else by unicast. */
export class NotifyHandler {
  readonly #parts: NotifyHandlerParts;
  readonly #deciding = new Turnstile(AT_ONCE);
  readonly #recording = new Turnstile(AT_ONCE);

  constructor(parts: NotifyHandlerParts) {
    this.#parts = parts;
  }

  async handle(notify: SipRequest): Promise<Reply> {
    const { ledger, subscriptions, onPath } = this.#parts;
    if (headerToken(notify, "Event") !== "presence") {
      const error = new MbmsError("SIP_EVENT_UNSUPPORTED", "only the presence event package is served");
      return refusal(error, [["Allow-Events", "presence"]]);
    }
    const state = headerToken(notify, "Subscription-State");
    if (state === "") throw new MbmsError("SIP_MALFORMED", "the Subscription-State header is missing");
    const decision = await this.#deciding.pass(() => this.#decide(notify, state === "active"));
    if (!decision) return { status: 200 };

    const { user, arrival, isAdmitted, isCovered } = decision;
    const { subscription } = arrival;
    onPath(isCovered ? "broadcast" : "unicast");
    const reply = isCovered ? { status: 200 } : await this.#forward(notify, user, subscription);
    if (reply.status === 481 || (state === "terminated" && reply.status < 300)) {
      await this.#recording.pass(() => orElse(subscriptions.end(subscription), undefined));
    } else if (reply.status < 300 && isAdmitted) {
      await this.#recording.pass(() => orElse(ledger.settle(arrival, !isCovered), undefined));
    }
    return reply;
  }

  /** Places the NOTIFY in the ledger and broadcasts it if that will do. Nothing means that it was already answered. */
  async #decide(notify: SipRequest, isActive: boolean): Promise<Decision | undefined> {
    const { roster, ledger } = this.#parts;
    const isCurrent = await roster.freshen(PATIENCE_MS);
    const { user, subscription, notifierTag } = this.#findDialog(notify, isCurrent);
    const document = parseGroupDocument(notify);
    const isWhole = isActive && !subscription.partial && document?.data.group === subscription.group;
    const arrival: Arrival = {
      subscription,
      topic: `${user.service} ${subscription.group}`,
      notifierTag,
      sequence: sequenceOf(notify).number,
      state: isWhole ? digestOf(document.data) : "",
      remainder: document?.remainder ?? "",
    };

    const admission = isCurrent ? await orElse(ledger.admit(arrival), BY_UNICAST) : BY_UNICAST;
    if (admission.verdict === "foreign") throw unknownDialog();
    if (admission.verdict === "answered") return undefined;
    if (admission.verdict === "out-of-order") {
      // RFC 3261 §12.2.2.
      throw new MbmsError("SIP_SEQUENCE_REPLAYED", "a NOTIFY with a higher CSeq has already arrived");
    }
    const isCovered =
      admission.verdict === "change" &&
      isWhole &&
      (await this.#broadcast(user, arrival, admission, document.data));
    return { user, arrival, isAdmitted: admission !== BY_UNICAST, isCovered };
  }

  #findDialog(
    notify: SipRequest,
    isCurrent: boolean,
  ): { user: ServedUser; subscription: Subscription; notifierTag: string } {
    const tagOf = (name: string): string =>
      parseNameAddress(requiredHeader(notify, name)).tag?.toLowerCase() ?? "";
    const notifierTag = tagOf("From");
    if (!isToken(notifierTag)) throw new MbmsError("SIP_MALFORMED", "the From header has no tag");
    const found = this.#parts.roster.subscriptionByDialog({
      callId: requiredHeader(notify, "Call-ID"),
      subscriberTag: tagOf("To"),
    });
    // 481 ends the subscription for good, so it needs certainty.
    if (!found && !isCurrent)
      throw new MbmsError("STORE_UNAVAILABLE", "the dialog cannot be looked up just now");
    if (!found || !["", notifierTag].includes(found.subscription.dialog?.notifierTag.toLowerCase() ?? ""))
      throw unknownDialog();
    return { ...found, notifierTag };
  }

  /** Whether the user has this state, or a newer one, from a bearer. */
  async #broadcast(
    user: ServedUser,
    { topic }: Arrival,
    admission: Admission,
    data: GroupData,
  ): Promise<boolean> {
    const { roster, view, broadcasts } = this.#parts;
    const [bearer] = view.coverage
      .heard(roster.hearings(user.id))
      .filter((heard) => this.#carriesFor(user, heard, data.group))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    if (!bearer) return false;
    const { verdict, atMs } = await broadcasts.ensure(
      { topic, bearer: bearer.name, version: admission.version },
      bearer,
      data,
    );
    const hearingSinceMs = Math.floor(roster.table.writtenAtMs(recordKeys.hearing(user.id, bearer.name)));
    return (
      verdict === "superseded" ||
      (verdict === "sent" && atMs >= Math.max(hearingSinceMs, admission.unicastAtMs))
    );
  }

  #carriesFor(user: ServedUser, bearer: Bearer, group: string): boolean {
    if (bearer.state !== Bearer_State.ACTIVE || !bearer.generalPurposeSubchannel) return false;
    if (!bearer.secure) return true;
    const { roster, view } = this.#parts;
    const [inForce] = neededVersions(
      view.keys?.musik(user.service, group) ?? view.keys?.musik(user.service, ""),
      Date.now(),
    );
    return roster.delivery(user.id).keys.some(({ keyId }) => keyId === inForce?.keyId);
  }

  async #forward(notify: SipRequest, user: ServedUser, { forward }: Subscription): Promise<Reply> {
    const response = await this.#parts.core.send(forwardedNotify(notify, forward, user.target));
    if (response.status < 300) return { status: 200 };
    const { headers = [] } = refusal(
      new MbmsError("NOTIFY_FAILED", `the subscriber answered ${describeResponse(response)}`),
    );
    // Passed on, a 503 would say that we are the one overloaded (RFC 3261 §16.7), and the others lack their headers.
    const needsHeaders = response.status < 400 || [401, 405, 407, 420, 421, 503].includes(response.status);
    return { status: needsHeaders ? 500 : response.status, headers };
  }
}

function headerToken(notify: SipRequest, name: string): string {
  return parseParameterized(header(notify, name) ?? "").value.toLowerCase();
}

function unknownDialog(): MbmsError {
  return new MbmsError("DIALOG_NOT_FOUND", "no subscription is registered for this dialog");
}

/** Redis failing must not keep a NOTIFY from its subscriber. */
function orElse<T>(work: Promise<T>, fallback: T): Promise<T> {
  return work.catch((error: unknown) => {
    if (error instanceof MbmsError) return fallback;
    throw error;
  });
}
