import { MediaBusServiceService } from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import type {
  Hearing,
  NotificationRecord,
  OwedReport,
} from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import { serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import { MbmsError, reasonKind } from "../../../lib/protocol/errors.js";
import type { Write } from "../roster/mirror.js";
import { newRecord, recordKeys } from "../roster/records.js";
import type { Roster, ServedUser } from "../roster/roster.js";

/** A listening status whose TMGIs have been matched to bearers. */
export interface ResolvedStatus {
  readonly listening: boolean;
  readonly generalPurpose: boolean;
  readonly sessionUri: string | undefined;
  readonly bearers: readonly Hearing[];
}

const APPLY_TIMEOUT_MS = 2000;
const REPLAY_MS = 250;
const REPLAY_BATCH = 200;
/** Beyond this, a user's owed reports merge into "hears nothing", which covers them all. */
const MAX_OWED_PER_USER = 32;
/** No edge keeps a member through an absence this long. */
const MAX_OWED_MS = 86_400_000;

/**
 * Takes listening statuses to the edges. One whose loss would strand a handset is kept, and every replica
 * hands it over again until an edge has applied it.
 */
export class Listening {
  readonly #roster: Roster;
  readonly #media;
  readonly #replay;

  constructor(context: ServiceContext<unknown>, roster: Roster) {
    this.#roster = roster;
    this.#media = context.bus.client(MediaBusServiceService);
    this.#replay = context.every("replay reports", REPLAY_MS, () => this.#replayAll());
    context.bus.onReconnect(() => this.#replay.trigger());
    roster.onChange((_userId, kind, previous) => {
      if (kind === "owedReport" && !previous) this.#replay.trigger();
    });
  }

  /** Resolves once the edges have applied the status. */
  async apply(user: ServedUser, status: ResolvedStatus): Promise<void> {
    const { listening, generalPurpose, sessionUri = "", bearers } = status;
    const { table } = this.#roster;
    const owed = this.#owedFor(user, status);
    const superseded = owed
      .filter(({ key }) => table.get(key))
      .map(({ key }): Write<NotificationRecord> => ({ key }));
    // Recorded first: an edge that gains this member meanwhile then learns it one way or the other.
    await this.#putAll([...superseded, ...(generalPurpose ? this.#hearingWrites(user, status) : [])]);
    try {
      const request = {
        user: { service: user.resource.service, uri: user.uri },
        listening,
        generalPurpose,
        sessionUri,
      };
      await this.#media.applyReport(
        { ...request, bearers: bearers.map(({ bearer }) => bearer) },
        { timeoutMs: APPLY_TIMEOUT_MS },
      );
    } catch (error) {
      // A late `listening` for a call could stop a unicast that is needed again, so it is never replayed.
      if (isOutage(error))
        await this.#putAll(owed.filter(({ report }) => !listening || report.sessionUri === ""));
      throw error;
    }
  }

  /** Acts as if the user had lost those bearers. It succeeds even if the edges must be told later. */
  async withdraw(user: ServedUser, bearers: readonly Hearing[]): Promise<void> {
    if (bearers.length === 0) return;
    await this.apply(user, lossOf(bearers)).catch((error: unknown) => {
      if (!(error instanceof MbmsError)) throw error;
    });
  }

  /** The writes that make a user hear nothing, here and soon on the edges, for a caller's transaction. */
  withdrawalWrites(user: ServedUser): Write<NotificationRecord>[] {
    const status = lossOf(this.#roster.everTold(user.id));
    return [...this.#hearingWrites(user, status), ...this.#owedFor(user, status)];
  }

  #hearingWrites({ id }: ServedUser, { listening, bearers }: ResolvedStatus): Write<NotificationRecord>[] {
    const known = this.#roster.hearings(id);
    return bearers
      .filter(
        ({ bearer, tmgi }) =>
          !listening || !known.some((other) => other.bearer === bearer && other.tmgi === tmgi),
      )
      .map(({ bearer, tmgi }) => ({
        key: recordKeys.hearing(id, bearer),
        value: listening ? newRecord(id, { $case: "hearing", value: { bearer, tmgi } }) : undefined,
      }));
  }

  /** One record for each thing that the status speaks of, so that a later word on it replaces this one. */
  #owedFor(user: ServedUser, { listening, generalPurpose, sessionUri, bearers }: ResolvedStatus) {
    const isCrowded = !listening && this.#roster.keysOf(user.id, "owedReport").length >= MAX_OWED_PER_USER;
    const names = bearers.map(({ bearer }) => bearer);
    const subjects = generalPurpose ? names.map((name) => ({ bearers: [name], sessionUri: "" })) : [];
    if (sessionUri !== undefined) subjects.push({ bearers: names, sessionUri });
    return (isCrowded ? [{ bearers: [], sessionUri: "" }] : subjects).map((subject) => {
      const report: OwedReport = { service: user.resource.service, userUri: user.uri, listening, ...subject };
      const key = recordKeys.owedReport([user.service, user.uri, subject.sessionUri, ...subject.bearers]);
      return { key, report, value: newRecord(user.id, { $case: "owedReport", value: report }) };
    });
  }

  async #putAll(writes: readonly Write<NotificationRecord>[]): Promise<void> {
    await Promise.all(writes.map(({ key, value }) => this.#roster.table.put(key, value)));
  }

  async #replayAll(): Promise<void> {
    if (this.#roster.owedReports.size === 0) return;
    await this.#roster.table.freshen();
    const keys = [...this.#roster.owedReports.keys()];
    for (let start = 0; start < keys.length; start += REPLAY_BATCH) {
      const results = await Promise.allSettled(
        keys.slice(start, start + REPLAY_BATCH).map((key) => this.#replayOne(key)),
      );
      const [first] = results;
      if (first?.status === "rejected" && results.every(({ status }) => status === "rejected"))
        throw first.reason;
    }
  }

  async #replayOne(key: string): Promise<void> {
    const { owedReports, table } = this.#roster;
    const report = owedReports.get(key);
    if (!report) return;
    try {
      if (table.writtenAtMs(key) > Date.now() - MAX_OWED_MS) await this.#handOver(report);
    } catch (error) {
      if (isOutage(error)) throw error;
    }
    if (owedReports.get(key) === report) await table.put(key, undefined);
  }

  async #handOver({ service, userUri, ...status }: OwedReport): Promise<void> {
    const request = { ...status, user: { service, uri: userUri }, generalPurpose: status.sessionUri === "" };
    await this.#media.applyReport(request);
    if (!request.generalPurpose || status.listening) return;
    // The handset may have found the bearer again meanwhile, and it will not say so twice.
    await this.#roster.table.freshen();
    const user = this.#roster.userByUri(serviceKindFromProto(service), userUri);
    const heard = user ? this.#roster.hearings(user.id).map(({ bearer }) => bearer) : [];
    const bearers = heard.filter((name) => status.bearers.includes(name));
    if (bearers.length > 0) await this.#media.applyReport({ ...request, bearers, listening: true });
  }
}

function lossOf(bearers: readonly Hearing[]): ResolvedStatus {
  return { listening: false, generalPurpose: true, sessionUri: undefined, bearers };
}

/** Whether the edges may not have heard, as opposed to having refused. */
function isOutage(error: unknown): boolean {
  return (
    !(error instanceof MbmsError) ||
    !["REFUSED", "INVALID", "NOT_FOUND"].includes(reasonKind(error.reason) ?? "")
  );
}
