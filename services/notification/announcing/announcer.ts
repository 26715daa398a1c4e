import { backoffMs } from "../../../lib/platform/backoff.js";
import type { Logger } from "../../../lib/platform/log.js";
import { RateLimit } from "../../../lib/platform/sip/limits.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { ServedUser } from "../roster/roster.js";
import type { Settings } from "../settings.js";
import type { Courier, Outcome } from "./courier.js";
import { type Step, stepIdentity } from "./plan.js";

export interface AnnouncerParts {
  readonly users: ReadonlyMap<string, ServedUser>;
  readonly stepsFor: (user: ServedUser) => readonly Step[];
  readonly courier: Pick<Courier, "deliver" | "building">;
  /** Whether this replica is the one that announces, and knows enough to. */
  readonly mayAct: () => boolean;
  readonly pacing: Pick<Settings["announcements"], "perSecond" | "maxPending" | "firstRetry" | "maxRetry">;
  readonly onOutcome: (step: Step, result: Outcome["result"]) => void;
  readonly log: Logger;
}

/** A user's steps that failed, and when to try them again. */
interface Setback {
  readonly failed: Set<string>;
  rounds: number;
  retry: NodeJS.Timeout | undefined;
}

/** A key message takes `security` tens of milliseconds, so more would only wait in its queue. */
const MAX_BUILDING = 8;
const BURST_SECONDS = 0.05;
const RECHECK_MS = 10;
/** Users looked at before the event loop gets a turn. */
const SLICE = 200;

/** Works through the users who may be owed something: paced, one message at a time for each. */
export class Announcer {
  readonly #parts: AnnouncerParts;
  readonly #rate: RateLimit;
  readonly #due = new Set<string>();
  /** Users who just confirmed a message. They go first, so that each gets all they need together. */
  readonly #started = new Set<string>();
  readonly #inFlight = new Map<string, Promise<void>>();
  readonly #setbacks = new Map<string, Setback>();
  #pausedUntilMs = 0;
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(parts: AnnouncerParts) {
    this.#parts = parts;
    this.#rate = new RateLimit(parts.pacing.perSecond, parts.pacing.perSecond * BURST_SECONDS);
  }

  get backlog(): number {
    return this.#due.size + this.#started.size + this.#inFlight.size;
  }

  /** Looks at these users again. Steps that failed still wait for their retry. */
  review(userIds: Iterable<string>): void {
    if (!this.#parts.mayAct()) return;
    for (const id of userIds) this.#due.add(id);
    this.#wake(0);
  }

  /** Looks at these users again as if nothing had failed. */
  retryNow(userIds: Iterable<string>): void {
    for (const id of userIds) {
      this.#forgive(id);
      this.review([id]);
    }
  }

  /** Starts nothing more, and resolves when the answers to what is on its way are recorded. */
  async stop(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    for (const id of this.#setbacks.keys()) this.#forgive(id);
    await Promise.all(this.#inFlight.values());
  }

  #wake(delayMs: number): void {
    if (this.#closed) return;
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#dispatch();
    }, delayMs);
  }

  #dispatch(): void {
    const { mayAct, courier, pacing } = this.#parts;
    let looked = 0;
    for (const queue of [this.#started, this.#due]) {
      if (!mayAct()) queue.clear();
      for (const id of queue) {
        if (++looked > SLICE) return this.#wake(0);
        const next = this.#nextStep(id);
        if (next) {
          const nowMs = performance.now();
          const isBusy = this.#inFlight.size >= pacing.maxPending || courier.building >= MAX_BUILDING;
          if (isBusy || nowMs < this.#pausedUntilMs || !this.#rate.admit(nowMs))
            return this.#wake(RECHECK_MS);
          this.#inFlight.set(id, this.#run(next.user, next.step));
        }
        queue.delete(id);
      }
    }
  }

  #nextStep(id: string): { user: ServedUser; step: Step } | undefined {
    if (this.#inFlight.has(id)) return undefined;
    const user = this.#parts.users.get(id);
    const steps = user ? this.#parts.stepsFor(user) : [];
    if (steps.length === 0) this.#forgive(id);
    const step = steps.find((candidate) => !this.#setbacks.get(id)?.failed.has(stepIdentity(candidate)));
    return user && step && { user, step };
  }

  async #run(user: ServedUser, step: Step): Promise<void> {
    const { courier, mayAct, stepsFor, onOutcome, log } = this.#parts;
    const { result, pauseMs = 0 } = await courier
      .deliver(user, step, mayAct)
      .catch((error: unknown): Outcome => {
        if (!(error instanceof MbmsError)) log.error({ err: error }, "a delivery failed");
        return { result: "unreachable" };
      });
    this.#inFlight.delete(user.id);
    this.#pausedUntilMs = Math.max(this.#pausedUntilMs, performance.now() + pauseMs);
    onOutcome(step, result);
    const isSameUser = this.#parts.users.get(user.id) === user;
    if (result !== "confirmed" && isSameUser && !this.#closed) {
      this.#setBack(user.id, result === "refused" ? [step] : [step, ...stepsFor(user)]);
    }
    this.#started.add(user.id);
    this.#wake(0);
  }

  #setBack(id: string, steps: readonly Step[]): void {
    const { firstRetry, maxRetry } = this.#parts.pacing;
    const setback = this.#setbacks.get(id) ?? { failed: new Set<string>(), rounds: 0, retry: undefined };
    this.#setbacks.set(id, setback);
    for (const step of steps) setback.failed.add(stepIdentity(step));
    setback.retry ??= setTimeout(
      () => {
        setback.retry = undefined;
        setback.failed.clear();
        this.review([id]);
      },
      backoffMs(setback.rounds++, { initialMs: firstRetry, maxMs: maxRetry }),
    );
  }

  #forgive(id: string): void {
    clearTimeout(this.#setbacks.get(id)?.retry);
    this.#setbacks.delete(id);
  }
}
