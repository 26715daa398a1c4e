import type { Hearing } from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import {
  parseUsageMessage,
  type Report,
  serviceNames,
  type UsageMessage,
} from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { SERVICE_KINDS } from "../../../lib/protocol/service-kind.js";
import { type Header, headerList, parseNameAddress } from "../../../lib/protocol/sip/headers.js";
import type { SipRequest } from "../../../lib/protocol/sip/message.js";
import { type Reply, refusal } from "../../../lib/protocol/sip/response.js";
import { addressOfRecord } from "../../../lib/protocol/sip/uri.js";
import { formatTmgi, parseTmgi, type Tmgi, tmgiMatches } from "../../../lib/protocol/tmgi.js";
import type { BroadcastView } from "../broadcast-view.js";
import type { Roster, ServedUser } from "../roster/roster.js";
import { Turnstile } from "../turnstile.js";
import type { Listening } from "./listening.js";
import type { Suspensions } from "./suspensions.js";

export interface ReportHandlerParts {
  readonly roster: Roster;
  readonly view: BroadcastView;
  readonly listening: Listening;
  /** Absent if suspension reports are switched off. */
  readonly suspensions: Suspensions | undefined;
}

const AT_ONCE = 128;

export const ACCEPTED_REPORT_TYPES = [
  "multipart/mixed",
  ...SERVICE_KINDS.map((kind) => serviceNames(kind).usageType),
];

/** Answers the MESSAGEs that handsets send (TS 24.281 §16.3.3, TS 24.379 §14.2.3). */
export class ReportHandler {
  readonly #parts: ReportHandlerParts;
  readonly #turnstile = new Turnstile(AT_ONCE);
  /** Each user's last report in hand, so that theirs take effect in the order of arrival. */
  readonly #latest = new Map<string, Promise<unknown>>();

  constructor(parts: ReportHandlerParts) {
    this.#parts = parts;
  }

  handle(request: SipRequest): Promise<Reply> {
    return this.#turnstile.pass(() => this.#answer(request));
  }

  async #answer(request: SipRequest): Promise<Reply> {
    const identities = headerList(request, "P-Asserted-Identity").map((text) =>
      addressOfRecord(parseNameAddress(text).uri),
    );
    if (identities.length === 0) throw denied("the request has no P-Asserted-Identity");
    let message: UsageMessage;
    try {
      message = parseUsageMessage(request);
    } catch (error) {
      if (!(error instanceof MbmsError) || error.reason !== "BODY_UNSUPPORTED") throw error;
      const accepted: Header[] = [
        ["Accept", ACCEPTED_REPORT_TYPES.join(", ")],
        ["Accept-Encoding", "identity"],
      ];
      return refusal(error, accepted);
    }
    const report = message.content;
    if (report.kind !== "report") throw denied("only the participating function announces bearers and keys");

    const { roster } = this.#parts;
    const isCurrent = await roster.freshen();
    // A user whom another replica has just created is worth the wait, or a 503: a handset takes 403 as final.
    if (!isCurrent && identities.every((identity) => roster.usersByIdentity(identity).length === 0)) {
      await roster.table.sync();
    }
    const user = this.#authenticate(identities, message);
    const turn = (this.#latest.get(user.id) ?? Promise.resolve()).then(() => this.#apply(user, report));
    const settled = turn.catch(() => {});
    this.#latest.set(user.id, settled);
    await settled;
    if (this.#latest.get(user.id) === settled) this.#latest.delete(user.id);
    await turn;
    return { status: 200 };
  }

  #authenticate(identities: readonly string[], { service, user: named }: UsageMessage): ServedUser {
    const all = new Set(identities.flatMap((identity) => this.#parts.roster.usersByIdentity(identity)));
    const bound = [...all].filter((user) => user.service === service);
    if (bound.length === 0)
      throw denied(`the asserted identity belongs to no ${service} user that is served here`);
    const [user, another] = bound.filter(({ uri }) => named === undefined || uri === named);
    if (!user) throw denied("a user may report only for themselves");
    if (another) throw denied("several users share the asserted identity, and the body names none");
    return user;
  }

  /** Applies every part that it can, losses first, and then throws the first failure. */
  async #apply(user: ServedUser, { listening: statuses, suspension }: Report): Promise<void> {
    const { listening, suspensions } = this.#parts;
    const failures: unknown[] = [];
    for (const status of statuses.toSorted((a, b) => Number(a.listening) - Number(b.listening))) {
      try {
        const bearers = status.listening
          ? await this.#onAir(user, status.tmgis)
          : this.#everKnown(user, status.tmgis);
        const generalPurpose = status.generalPurpose && bearers.length > 0;
        if (!generalPurpose && status.sessionUri === undefined) continue;
        await listening.apply(user, {
          listening: status.listening,
          sessionUri: status.sessionUri,
          generalPurpose,
          bearers,
        });
      } catch (error) {
        failures.push(error);
      }
    }
    // `not-suspending` is one handset's word against others' warnings, so the hold-off runs its course.
    if (suspensions && suspension?.suspending && suspension.suspended.length > 0) {
      const bearers = await this.#onAir(user, suspension.suspended);
      await Promise.all(bearers.map(({ bearer }) => suspensions.suspend(bearer)));
    }
    if (failures.length > 0) throw failures[0];
  }

  /** The named bearers that reach the user. Another replica may have announced one that is new here. */
  async #onAir(user: ServedUser, tmgis: readonly Tmgi[]): Promise<Hearing[]> {
    const { view } = this.#parts;
    let bearers = matching(this.#reaching(user), tmgis);
    if (bearers.length === 0) {
      await view.bearers.refresh();
      bearers = matching(this.#reaching(user), tmgis);
    }
    if (bearers.length > 0) return bearers;
    throw new MbmsError(
      "LISTENING_REFUSED",
      `TMGI ${tmgis.slice(0, 4).map(formatTmgi).join(", ")} is not announced to this user`,
    );
  }

  /** A loss is believed of any bearer that the user may have had, also one that has just ended. */
  #everKnown(user: ServedUser, tmgis: readonly Tmgi[]): Hearing[] {
    return matching([...this.#parts.roster.everTold(user.id), ...this.#reaching(user)], tmgis);
  }

  #reaching(user: ServedUser): Hearing[] {
    const families = this.#parts.view.coverage.familiesFor(user);
    return families.flatMap(({ bearers }) => bearers.map(({ name, tmgi }) => ({ bearer: name, tmgi })));
  }
}

function matching(candidates: readonly Hearing[], tmgis: readonly Tmgi[]): Hearing[] {
  const named = candidates.filter((candidate) => {
    const own = parseTmgi(candidate.tmgi);
    return tmgis.some((tmgi) => tmgiMatches(own, tmgi));
  });
  return [...new Map(named.map((candidate) => [candidate.bearer, candidate])).values()];
}

function denied(message: string): MbmsError {
  return new MbmsError("REPORT_DENIED", message);
}
