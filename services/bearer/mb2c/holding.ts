import type { StoredFlow, StoredGrant } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { backoffMs } from "../../../lib/platform/backoff.js";
import {
  BEARER_EVENT,
  type BearerEvent,
  describeDiagnostic,
  hasBits,
} from "../../../lib/protocol/diameter/index.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import type { Mb2cSettings } from "../settings.js";
import {
  activateBearer,
  allocateTmgi,
  deactivateBearer,
  deallocateTmgi,
  describeFecFailure,
  type Link,
  modifyBearer,
} from "./procedures.js";
import type { Terms } from "./terms.js";

export interface Surroundings {
  readonly link: Link;
  readonly settings: Mb2cSettings;
}

/** What is wanted of a holding at one moment. */
export interface Goal {
  /** Absent once the bearer is deleted. */
  readonly terms: Terms | undefined;
  /** The TMGI that Redis holds for it. */
  readonly storedTmgi: string | undefined;
  /** False while results could not be stored, when only the TMGI is kept alive. */
  readonly mayChange: boolean;
}

/** How often a TMGI without an end is checked. */
const ENDLESS_REFRESH_MS = 600_000;
const MAX_RELEASE_FAILURES = 5;
const MAX_EARLY_EVENTS = 8;

/** What one bearer holds at the BM-SC, and the next request that brings it closer to its goal. */
export class Holding {
  grant: StoredGrant | undefined;
  /** The last failure, in plain words. */
  problem = "";
  readonly #with: Surroundings;
  /** The TMGI may have a bearer that we cannot name or cannot use, so it must be given back. */
  #spoilt: boolean;
  #isInherited: boolean;
  #needsAudit = false;
  #auditTried = false;
  #refreshFailed = false;
  #busy = false;
  #goal = "";
  #failures = 0;
  #releaseFailures = 0;
  #notBeforeMs = 0;
  #refreshAtMs = 0;
  #activatedAtMs = Date.now();
  #drainedAtMs: number | undefined;
  /** Events that overtook the answer to an activation. */
  #earlyEvents: BearerEvent[] = [];

  /** An inherited TMGI without a bearer may have been activated just before its last speaker died. */
  constructor(surroundings: Surroundings, inherited: StoredGrant | undefined) {
    this.#with = surroundings;
    this.grant = inherited;
    this.#isInherited = inherited !== undefined;
    this.#spoilt = inherited !== undefined && !inherited.flow;
  }

  get busy(): boolean {
    return this.#busy;
  }

  /** Starts the next request, if one is due. The promise never rejects. */
  advance(goal: Goal): Promise<void> | undefined {
    const step = this.#busy ? undefined : this.#nextStep(goal, Date.now());
    return step && this.#run(step);
  }

  checkExpiry(): void {
    // An inherited expiry may predate refreshes that could not be stored, so the BM-SC is asked first.
    if (this.#isInherited && !this.grant?.unconfirmed) return;
    if (this.grant?.expiresAtMs && this.grant.expiresAtMs <= Date.now()) this.loseTmgi("its TMGI expired");
  }

  loseTmgi(why: string): void {
    if (!this.grant) return;
    this.#dropGrant();
    this.#backOff(why);
  }

  /** The restart was no fault of this bearer, so it is asked for again at once. */
  onRestart(): void {
    if (this.grant) this.problem = "the BM-SC restarted";
    this.#dropGrant();
    this.#failures = this.#notBeforeMs = 0;
  }

  /** Has the BM-SC confirm the TMGI and the bearer. */
  audit(): void {
    this.#needsAudit = true;
    this.#refreshAtMs = 0;
  }

  onOutage(why: string): void {
    this.problem = why;
    this.#auditTried = false;
    if (this.grant?.unconfirmed === false) this.grant = { ...this.grant, unconfirmed: true };
  }

  spoil(why: string): void {
    this.#spoilt = true;
    this.#setFlow(undefined);
    this.#backOff(why);
  }

  onEvent(notice: BearerEvent): void {
    const flow = this.grant?.flow;
    if (!flow && this.#busy && this.#earlyEvents.length < MAX_EARLY_EVENTS) this.#earlyEvents.push(notice);
    if (flow?.flowId !== notice.flowId) return;
    const fecFailure = describeFecFailure(notice.fecResults ?? []);
    if (hasBits(notice.event, BEARER_EVENT.terminated | BEARER_EVENT.activationFailed)) {
      this.#setFlow(undefined);
      const what = hasBits(notice.event, BEARER_EVENT.terminated) ? "ended" : "could not activate";
      this.#backOff(`the network ${what} it: ${describeDiagnostic(notice.diagnostic)}`);
    } else if (fecFailure) this.spoil(`the BM-SC stopped adding FEC: ${fecFailure}`);
    else if (hasBits(notice.event, BEARER_EVENT.activated)) this.#setFlow({ ...flow, pending: false });
  }

  #nextStep({ terms, storedTmgi, mayChange }: Goal, nowMs: number): (() => Promise<void>) | undefined {
    const { grant } = this;
    // What an operator has just corrected is tried at once.
    const goal = `${terms?.fixed} ${terms?.modifiable}`;
    if (goal !== this.#goal) this.#failures = this.#notBeforeMs = 0;
    this.#goal = goal;
    const mayAsk = mayChange && nowMs >= this.#notBeforeMs;
    if (!grant) return terms && mayAsk ? () => this.#allocate() : undefined;
    const { tmgi, flow } = grant;
    const isKept = terms !== undefined && !this.#spoilt;
    if (isKept && nowMs >= this.#refreshAtMs) return () => this.#refresh(grant);
    if (!isKept) {
      const isDue = mayAsk || (mayChange && this.#releaseFailures === 0);
      return isDue && this.#isDrained(nowMs) ? () => this.#release(grant) : undefined;
    }
    // The TMGI is stored first, so that a successor can end a bearer whose answer we did not live to store.
    if (!flow) return mayAsk && storedTmgi === tmgi ? () => this.#activate(tmgi, terms) : undefined;

    if (flow.pending && nowMs - this.#activatedAtMs > this.#with.settings.activationTimeout) {
      this.spoil("the BM-SC did not finish activating it");
    } else if (flow.fixedTerms !== terms.fixed) {
      if (mayAsk && this.#isDrained(nowMs)) return () => this.#deactivate(tmgi, flow);
    } else {
      this.#drainedAtMs = undefined;
      const isWanted = this.#needsAudit || flow.modifiableTerms !== terms.modifiable;
      // Calls are waiting for an unconfirmed bearer, and its failures were the path's.
      const isUrgent = mayChange && grant.unconfirmed && this.#needsAudit && !this.#auditTried;
      if ((mayAsk && isWanted) || isUrgent) return () => this.#modify(tmgi, flow, terms);
    }
    return undefined;
  }

  /** Make before break: calls get time to leave a bearer before we end it. */
  #isDrained(nowMs: number): boolean {
    if (!this.grant?.flow || this.grant.flow.pending) return true;
    this.#drainedAtMs ??= nowMs + this.#with.settings.drain;
    return nowMs >= this.#drainedAtMs;
  }

  async #run(step: () => Promise<void>): Promise<void> {
    const tmgi = this.grant?.tmgi;
    this.#busy = true;
    try {
      await step();
    } catch (error) {
      // The TMGI may have gone meanwhile, with a better account of why.
      if (this.grant?.tmgi !== tmgi) return;
      if (reasonOf(error) === "TMGI_NOT_FOUND") this.#dropGrant();
      if (reasonOf(error) === "FLOW_NOT_FOUND") this.#setFlow(undefined);
      this.#backOff(messageOf(error));
    } finally {
      this.#busy = this.#isInherited = false;
      for (const notice of this.#earlyEvents.splice(0))
        if (notice.tmgi === this.grant?.tmgi) this.onEvent(notice);
    }
  }

  /** If the answer is lost we never learn the TMGI, and it lapses unrefreshed. */
  async #allocate(): Promise<void> {
    const askedAtMs = Date.now();
    const { tmgi, lifetimeMs } = await allocateTmgi(this.#with.link);
    this.grant = {
      tmgi,
      expiresAtMs: this.#plan(askedAtMs, lifetimeMs),
      flow: undefined,
      unconfirmed: false,
    };
  }

  async #refresh({ tmgi, expiresAtMs }: StoredGrant): Promise<void> {
    const askedAtMs = Date.now();
    try {
      const { lifetimeMs } = await allocateTmgi(this.#with.link, tmgi);
      if (this.grant?.tmgi !== tmgi) return;
      this.grant = { ...this.grant, expiresAtMs: this.#plan(askedAtMs, lifetimeMs) };
      if (this.grant.flow && !this.grant.unconfirmed && !this.#needsAudit && this.#refreshFailed)
        this.problem = "";
      this.#refreshFailed = false;
    } catch (error) {
      const leftMs = expiresAtMs ? expiresAtMs - Date.now() : Infinity;
      this.#refreshAtMs = Date.now() + Math.min(this.#waitMs(), leftMs / 4);
      this.#refreshFailed = true;
      // After an outage another BM-SC may be answering, to which this TMGI is not ours.
      if (this.grant?.unconfirmed && reasonOf(error) === "MB2C_REFUSED") this.spoil(messageOf(error));
      else throw error;
    }
  }

  async #activate(tmgi: string, terms: Terms): Promise<void> {
    const { link, settings } = this.#with;
    try {
      const flow = await activateBearer(link, tmgi, terms, settings.userPlane === "ipv6" ? 6 : 4);
      if (this.grant?.tmgi !== tmgi) return;
      this.#activatedAtMs = Date.now();
      this.#confirm(flow);
    } catch (error) {
      if (this.grant?.tmgi === tmgi && reasonOf(error) !== "MB2C_REFUSED") this.#spoilt = true;
      throw error;
    }
  }

  /** With unchanged terms, this asks whether the bearer still exists. */
  async #modify(tmgi: string, flow: StoredFlow, terms: Terms): Promise<void> {
    const isCurrent = (): boolean => this.grant?.tmgi === tmgi && this.grant.flow?.flowId === flow.flowId;
    this.#auditTried = true;
    try {
      const modified = await modifyBearer(this.#with.link, tmgi, flow, terms);
      if (isCurrent()) this.#confirm({ ...modified, pending: this.grant?.flow?.pending ?? false });
    } catch (error) {
      if (!isCurrent() || reasonOf(error) !== "MB2C_REFUSED") throw error;
      // The BM-SC knows the bearer, which goes on as it was.
      this.#confirm(this.grant?.flow);
      if (flow.modifiableTerms !== terms.modifiable) throw error;
    }
  }

  async #deactivate(tmgi: string, flow: StoredFlow): Promise<void> {
    await deactivateBearer(this.#with.link, tmgi, flow);
    this.#setFlow(undefined);
  }

  async #release({ tmgi, flow }: StoredGrant): Promise<void> {
    try {
      // Deallocation ends the bearer in any case, so only its own failure counts.
      if (flow) await this.#deactivate(tmgi, flow).catch(() => undefined);
      await deallocateTmgi(this.#with.link, tmgi);
    } catch (error) {
      if (++this.#releaseFailures < MAX_RELEASE_FAILURES) throw error;
    }
    this.#dropGrant();
  }

  /** Sets the next refresh at half the lifetime, and returns the expiry. */
  #plan(askedAtMs: number, lifetimeMs: number): number {
    this.#refreshAtMs = askedAtMs + (Number.isFinite(lifetimeMs) ? lifetimeMs / 2 : ENDLESS_REFRESH_MS);
    return Number.isFinite(lifetimeMs) ? askedAtMs + lifetimeMs : 0;
  }

  #confirm(flow: StoredFlow | undefined): void {
    this.grant &&= { ...this.grant, flow, unconfirmed: false };
    this.#needsAudit = false;
    this.problem = "";
  }

  /** A bearer that lasted starts its back-off afresh; one that keeps ending waits ever longer. */
  #setFlow(flow: StoredFlow | undefined): void {
    const hasLasted = Date.now() - this.#activatedAtMs > this.#with.settings.maxRetry;
    if (!flow && this.grant?.flow && !this.grant.flow.pending && hasLasted) this.#failures = 0;
    this.grant &&= { ...this.grant, flow };
    this.#drainedAtMs = undefined;
  }

  #dropGrant(): void {
    this.#setFlow(undefined);
    this.grant = undefined;
    this.#spoilt = this.#needsAudit = this.#refreshFailed = false;
    this.#releaseFailures = 0;
  }

  #backOff(why: string): void {
    this.problem = why;
    this.#notBeforeMs = Date.now() + this.#waitMs();
    this.#failures++;
  }

  #waitMs(): number {
    const { retry, maxRetry } = this.#with.settings;
    return backoffMs(this.#failures, { initialMs: retry, maxMs: maxRetry });
  }
}

function reasonOf(error: unknown): string | undefined {
  return error instanceof MbmsError ? error.reason : undefined;
}
