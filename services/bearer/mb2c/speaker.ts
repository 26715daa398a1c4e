import { isDeepStrictEqual } from "node:util";
import type { StoredMb2cState } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { type Job, startJob } from "../../../lib/platform/job.js";
import type { Logger } from "../../../lib/platform/log.js";
import type { LeaderLock } from "../../../lib/platform/store/leader-lock.js";
import type { GcsNotification } from "../../../lib/protocol/diameter/index.js";
import { parseTmgi, tmgiMatches } from "../../../lib/protocol/tmgi.js";
import type { BearerRecord } from "../records/present.js";
import type { Draft } from "../records/snapshot.js";
import type { BearerTable } from "../records/table.js";
import type { Mb2cSettings } from "../settings.js";
import { Holding } from "./holding.js";
import { BmscLink } from "./link.js";
import { termsOf } from "./terms.js";

export interface SpeakerOptions {
  readonly table: BearerTable;
  readonly lock: LeaderLock;
  readonly settings: Mb2cSettings;
  readonly log: Logger;
  /** As this speaker stored it when it began. */
  readonly state: StoredMb2cState;
  /** Asked before every request. */
  maySpeak(): boolean;
  onRequest(procedure: string, result: string): void;
  onRestart(): void;
}

const TICK_MS = 100;
const MAX_REQUESTS_AT_ONCE = 32;
/** After this, a deleted bearer is gone from the API even if the BM-SC has not taken it back. */
const MAX_DELETING_MS = 60_000;

/** A bearer that is deleted and created again is another bearer. */
const keyOf = ({ spec }: BearerRecord): string => `${spec.name} ${spec.createTime?.getTime()}`;

/**
 * The GCS AS: one replica's turn at speaking MB2-C. Its memory is the truth about what we hold at the
 * BM-SC, and the table follows it.
 */
export class Speaker {
  readonly link: BmscLink;
  readonly #options: SpeakerOptions;
  readonly #holdings = new Map<string, Holding>();
  readonly #asking: Job;
  readonly #storing: Job;
  readonly #stopFollowing: () => void;

  constructor(options: SpeakerOptions) {
    const { settings, log, state, table } = options;
    this.#options = options;
    this.link = new BmscLink({
      settings,
      log,
      restartCounter: state.restartCounter,
      bmsc: state.bmscHost ? { host: state.bmscHost, restartCounter: state.bmscRestartCounter } : undefined,
      onRestart: () => {
        log.warn("the BM-SC restarted");
        options.onRestart();
        this.#each((holding) => holding.onRestart());
      },
      onDoubt: () => this.#each((holding) => holding.audit()),
      onNotification: (notification) => this.#notified(notification),
      onRequest: (procedure, result) => options.onRequest(procedure, result),
    });
    this.#wanted();
    this.#asking = startJob({ name: "mb2c requests", intervalMs: TICK_MS, log, run: () => this.#ask() });
    this.#storing = startJob({ name: "mb2c results", intervalMs: TICK_MS, log, run: () => this.#store() });
    this.#stopFollowing = table.changes.add(() => this.#asking.trigger());
  }

  /** Another replica has spoken since this one began, so what it remembers is out of date. */
  get replaced(): boolean {
    return this.#options.table.snapshot.mb2c?.speaker !== this.#options.state.speaker;
  }

  /** Bearers stay active at the BM-SC, for the next speaker. */
  async close(): Promise<void> {
    this.#stopFollowing();
    await this.#asking.close();
    await this.link.close();
    await this.#storing.close();
    await this.#store().catch(() => undefined);
  }

  #each(change: (holding: Holding) => void): void {
    for (const holding of this.#holdings.values()) change(holding);
    this.#storing.trigger();
    this.#asking.trigger();
  }

  #notified({ expiredTmgis = [], events = [] }: GcsNotification): void {
    this.#each((holding) => {
      const tmgi = holding.grant?.tmgi ?? "";
      if (expiredTmgis.includes(tmgi)) holding.loseTmgi("the BM-SC says that its TMGI expired");
      else for (const event of events) if (event.tmgi === tmgi) holding.onEvent(event);
    });
  }

  /** The MB2-C bearers of the table, each given a holding if it has none. */
  #wanted(): Map<string, BearerRecord> {
    const { table, settings } = this.#options;
    const records = table.snapshot.records().filter(({ spec }) => spec.egress?.$case === "mb2c");
    for (const record of records.filter((each) => !this.#holdings.has(keyOf(each)))) {
      this.#holdings.set(keyOf(record), new Holding({ link: this.link, settings }, record.grant));
    }
    return new Map(records.map((record) => [keyOf(record), record]));
  }

  #ask(): void {
    if (this.replaced || !this.#options.maySpeak()) return;
    this.link.tick();
    const wanted = this.#wanted();
    const { outage, ready } = this.link;
    const mayChange = this.#options.lock.epoch !== undefined;
    let asking = [...this.#holdings.values()].filter(({ busy }) => busy).length;
    for (const [key, holding] of this.#holdings) {
      const record = wanted.get(key);
      holding.checkExpiry();
      if (outage) holding.onOutage(outage);
      if (!record && !holding.grant && !holding.busy) this.#holdings.delete(key);
      if (!ready || asking >= MAX_REQUESTS_AT_ONCE) continue;
      const terms = record && !record.deletingSinceMs ? termsOf(record.spec) : undefined;
      const before = holding.grant?.tmgi;
      const request = holding.advance({ terms, storedTmgi: record?.grant?.tmgi, mayChange });
      if (request) asking++;
      void request?.then(() => {
        if (holding.grant?.tmgi !== before) this.#checkUnique(holding);
        this.#storing.trigger();
        this.#asking.trigger();
      });
    }
  }

  #checkUnique(holding: Holding): void {
    if (!holding.grant) return;
    const tmgi = parseTmgi(holding.grant.tmgi);
    const records = this.#options.table.snapshot.records();
    const rival = records.find(({ spec }) => spec.tmgi && tmgiMatches(parseTmgi(spec.tmgi), tmgi));
    if (rival)
      holding.spoil(`the BM-SC allocated the TMGI of ${rival.spec.name}, which is provisioned by hand`);
  }

  async #store(): Promise<void> {
    const { table, lock } = this.#options;
    if (lock.epoch === undefined || this.replaced) return;
    const isStale = (record: BearerRecord): boolean => this.#updated(record, Date.now()) !== record;
    if (!table.snapshot.records().some(isStale) && isDeepStrictEqual(this.#state(), table.snapshot.mb2c))
      return;
    await table.change((draft) => this.#write(draft));
  }

  #write(draft: Draft): void {
    const { lock, state } = this.#options;
    if (draft.mb2c?.speaker !== state.speaker) return;
    draft.fence = { key: lock.key, token: lock.token };
    if (!isDeepStrictEqual(this.#state(), draft.mb2c)) draft.putMb2c(this.#state());
    for (const record of draft.records()) {
      const updated = this.#updated(record, draft.nowMs);
      if (!updated) draft.remove(record);
      else if (updated !== record) draft.put(updated);
    }
  }

  #state(): StoredMb2cState {
    const { bmsc } = this.link;
    return { ...this.#options.state, bmscHost: bmsc?.host ?? "", bmscRestartCounter: bmsc?.restartCounter };
  }

  /** The record as it should be: itself if it is, and nothing if its deletion is complete. */
  #updated(record: BearerRecord, nowMs: number): BearerRecord | undefined {
    const holding = this.#holdings.get(keyOf(record));
    if (!holding) return record;
    const { grant, problem } = holding;
    if (record.deletingSinceMs && (!grant || nowMs - record.deletingSinceMs > MAX_DELETING_MS))
      return undefined;
    return problem === record.problem && isDeepStrictEqual(grant, record.grant)
      ? record
      : { ...record, grant, problem };
  }
}
