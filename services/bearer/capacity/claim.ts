import type { Claim, ClaimStatus } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import {
  type StoredClaim,
  StoredClaim_Holding,
  type StoredHoldOff,
} from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { Reservation_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Urgency } from "../../../lib/api/generated/mcxcast/v1/common.js";
import type { Family } from "./room.js";

export type Entry = StoredClaim & { claim: Claim };

/** A private copy of a family's stored claims, which the policy changes in place. */
export interface Ledger {
  /** In order of arrival. */
  claims: Entry[];
  released: StoredHoldOff[];
  displaced: StoredHoldOff[];
}

/** All that a decision depends on, besides the ledger. */
export interface Situation {
  readonly family: Family;
  readonly nowMs: number;
  readonly leaseMs: number;
  /** How long a displaced session stays off its bearer. */
  readonly holdDownMs: number;
  /** False while edges are writing back what Redis lost. */
  readonly mayGrant: boolean;
  /** False until edges have had a whole lease in which to renew. */
  readonly mayReclaim: boolean;
}

export const { HOLDING_UNSPECIFIED: NOTHING, SIGNALLING, MEDIA } = StoredClaim_Holding;

/** 0 for an ordinary call, 1 for imminent peril, 2 for an emergency. */
export function urgencyOf({ urgency }: Claim): number {
  return urgency === Urgency.EMERGENCY ? 2 : urgency === Urgency.IMMINENT_PERIL ? 1 : 0;
}

export function rankOf(claim: Claim): number {
  return urgencyOf(claim) * 2 ** 32 + claim.priority;
}

export function stateOf({ holding, leaving }: StoredClaim): Reservation_State {
  if (leaving) return Reservation_State.PREEMPTED;
  if (holding === MEDIA) return Reservation_State.GRANTED;
  return holding === SIGNALLING ? Reservation_State.SIGNALLING_ONLY : Reservation_State.WAITING;
}

export function statusOf(entry: Entry): ClaimStatus {
  return { conversationId: entry.claim.conversationId, state: stateOf(entry), detail: entry.detail };
}

/** An edge draws a new conversation after it is displaced, so the hold-down goes by the session. */
export function holdDownKey({ bearer, session }: Claim): string {
  return `${bearer} ${session}`;
}
