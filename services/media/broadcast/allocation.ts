import type { Claim, ClaimStatus, HeldClaim } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import type { HeldSubchannel } from "../../../lib/api/generated/mcxcast/bus/v1/subchannel.js";
import { Reservation_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { Subchannel } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { backoffMs, pause } from "../../../lib/platform/backoff.js";
import { messageOf } from "../../../lib/protocol/errors.js";
import type { Holder, Leases } from "./leases.js";

const RETRY = { initialMs: 50, maxMs: 1000 };

/** What an allocation asks of its mapping, and tells it. */
export interface Applicant {
  claim(): Claim;
  /** Why it is no use to ask yet, if so. */
  obstacle(): string | undefined;
  /** Also called again when signalling alone becomes a full grant. */
  granted(subchannel: Subchannel, media: boolean): void;
  /** `refused` if the cause is a lack of room and not a wait for an answer. */
  waiting(detail: string, refused: boolean): void;
  preempted(detail: string): void;
  subchannelLost(): void;
}

/** Gets capacity, then a subchannel, for one conversation on one bearer, and keeps both. */
export class Allocation implements Holder {
  claim: HeldClaim | undefined;
  lease: HeldSubchannel | undefined;
  readonly #leases: Leases;
  readonly #applicant: Applicant;
  readonly #released = new AbortController();
  #working: Promise<void> = Promise.resolve();
  #claimIsStale = true;
  #unconfirmed: HeldSubchannel | undefined;
  #detail = "";

  constructor(leases: Leases, applicant: Applicant) {
    this.#leases = leases;
    this.#applicant = applicant;
  }

  /** Asks for `subchannel` if given, which this edge held before it restarted. */
  start(subchannel?: Subchannel): void {
    const claim = this.#applicant.claim();
    if (subchannel) this.#unconfirmed = { request: claim, subchannel };
    this.#leases.hold(claim.conversationId, this);
    this.#advance();
  }

  /** The call's rank has changed. */
  reclaim(): void {
    this.#claimIsStale = true;
    this.#advance();
  }

  claimChanged({ state, detail }: ClaimStatus): void {
    if (!this.claim || this.claim.state === state) return;
    this.claim = { ...this.claim, state };
    this.#detail = detail;
    this.#advance();
  }

  subchannelLost(): void {
    this.#applicant.subchannelLost();
  }

  async release(): Promise<void> {
    const { bearer, conversationId } = this.#applicant.claim();
    this.#released.abort();
    await this.#working;
    await this.#leases.release(bearer, conversationId);
  }

  #advance(): void {
    const { signal } = this.#released;
    this.#working = this.#working.then(async () => {
      for (let attempt = 0; !signal.aborted; attempt++) {
        try {
          if (await this.#attempt(signal)) return;
        } catch (error) {
          if (!signal.aborted) this.#applicant.waiting(messageOf(error), true);
        }
        await pause(backoffMs(attempt, RETRY), signal);
      }
    });
  }

  /** Returns whether there is nothing more to do until the claim changes. */
  async #attempt(signal: AbortSignal): Promise<boolean> {
    const applicant = this.#applicant;
    const obstacle = this.claim ? undefined : applicant.obstacle();
    if (obstacle !== undefined) {
      applicant.waiting(obstacle, false);
      return false;
    }
    if (this.claim?.state !== Reservation_State.PREEMPTED) await this.#reserve();
    if (this.#admitted() && !this.lease && !signal.aborted) await this.#lease();
    if (signal.aborted) return true;

    const subchannel = this.lease?.subchannel;
    if (subchannel && this.#admitted())
      applicant.granted(subchannel, this.claim?.state === Reservation_State.GRANTED);
    else if (this.claim?.state === Reservation_State.PREEMPTED) applicant.preempted(this.#detail);
    else applicant.waiting(this.#detail, true);
    return true;
  }

  #admitted(): boolean {
    const state = this.claim?.state;
    return state === Reservation_State.GRANTED || state === Reservation_State.SIGNALLING_ONLY;
  }

  async #reserve(): Promise<void> {
    if (!this.#claimIsStale) return;
    const claim = this.#applicant.claim();
    this.#claimIsStale = false;
    try {
      const { state, detail } = await this.#leases.capacity.reserveCapacity({ claim });
      this.claim = { claim, state };
      this.#detail = detail;
      // The hint that room has appeared can overtake this answer.
      if (state !== Reservation_State.GRANTED) this.#leases.renewClaimsNow();
    } catch (error) {
      this.#claimIsStale = true;
      throw error;
    }
  }

  async #lease(): Promise<void> {
    const { subchannels } = this.#leases;
    const held = this.#unconfirmed;
    if (held && (await subchannels.renewSubchannels({ leases: [held] })).lostConversationIds.length === 0) {
      this.lease = held;
      return;
    }
    this.#unconfirmed = undefined;
    this.lease = await subchannels.allocateSubchannel(this.#applicant.claim());
  }
}
