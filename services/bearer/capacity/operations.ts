import type { Claim, ClaimStatus } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { type Capacity, Reservation_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import {
  type Entry,
  type Ledger,
  MEDIA,
  NOTHING,
  SIGNALLING,
  type Situation,
  statusOf,
  urgencyOf,
} from "./claim.js";
import { settle } from "./policy.js";
import { type Family, freeBeside, heldBy, rateOf, shortfall } from "./room.js";

// What edges can do to a ledger. Each operation leaves it settled, or throws and leaves it as it was.

/** Urgent calls may go beyond this by as many again, so that a crowd of waiters cannot shut them out. */
export const MAX_CLAIMS = 1024;

const { GRANTED, SIGNALLING_ONLY, WAITING, PREEMPTED } = Reservation_State;

export interface Held {
  readonly claim: Claim;
  /** The last state that the edge was told. */
  readonly state: Reservation_State;
}

export function reserve(ledger: Ledger, situation: Situation, claim: Claim): ClaimStatus {
  const entry = record(ledger, situation, claim);
  settle(ledger, situation);
  return statusOf(entry);
}

/** Grants the claim if that harms nobody. Otherwise the ledger stays as it was. */
export function reserveIfFree(ledger: Ledger, situation: Situation, claim: Claim): ClaimStatus {
  const trial = structuredClone(ledger);
  const entry = record(trial, situation, claim);
  settle(trial, situation, entry);
  const status = statusOf(entry);
  if (status.state !== GRANTED) return { ...status, state: WAITING };
  Object.assign(ledger, trial);
  return status;
}

export function renew(ledger: Ledger, situation: Situation, held: readonly Held[]): ClaimStatus[] {
  const entries = held.map((each) => extend(ledger, situation, each));
  settle(ledger, situation);
  return entries.map(statusOf);
}

export function release(ledger: Ledger, situation: Situation, bearer: string, conversationId: string): void {
  const entry = find(ledger, { bearer, conversationId });
  ledger.claims = ledger.claims.filter((each) => each !== entry);
  ledger.released.push({
    key: releaseKey({ bearer, conversationId }),
    untilMs: situation.nowMs + situation.leaseMs,
  });
  if (ledger.released.length > MAX_CLAIMS) ledger.released.shift();
  settle(ledger, situation);
}

/** How one bearer of a family is spent. The rates add up to the bearer's even while it is shedding. */
export function capacityOf(ledger: Ledger, family: Family, bearer: string): Capacity {
  const bitrateBps = family.bearers.get(bearer)?.bitrateBps ?? 0;
  const own = ledger.claims.filter(({ claim }) => claim.bearer === bearer);
  const holders = own.filter(({ holding }) => holding === MEDIA);
  const heldBps = holders.reduce((sum, each) => sum + each.heldBps, 0);
  const leftBps = freeBeside(family, ledger.claims).get(rateOf(bearer)) ?? 0;
  const signallingBps = Math.min(bitrateBps, bitrateBps - heldBps - leftBps);
  const freeBps = Math.max(0, leftBps);
  return {
    signallingBps,
    reservedBps: bitrateBps - signallingBps - freeBps,
    freeBps,
    conversationCount: holders.length,
    waitingCount: own.filter(({ holding, leaving }) => holding !== MEDIA && !leaving).length,
  };
}

type Named = Pick<Claim, "bearer" | "conversationId">;

const releaseKey = ({ bearer, conversationId }: Named): string => `${bearer} ${conversationId}`;

function find(ledger: Ledger, { bearer, conversationId }: Named): Entry | undefined {
  return ledger.claims.find(
    ({ claim }) => claim.conversationId === conversationId && claim.bearer === bearer,
  );
}

function waiter(claim: Claim): Entry {
  return { claim, holding: NOTHING, heldBps: 0, leaving: false, detail: "", expiresAtMs: 0 };
}

function isCrowded(ledger: Ledger, claim: Claim): boolean {
  return ledger.claims.length >= MAX_CLAIMS * (urgencyOf(claim) > 0 ? 2 : 1);
}

function record(ledger: Ledger, { nowMs, leaseMs }: Situation, claim: Claim): Entry {
  let entry = find(ledger, claim);
  if (!entry) {
    if (isCrowded(ledger, claim)) {
      throw new MbmsError("CLAIMS_EXHAUSTED", `${claim.bearer} already has ${ledger.claims.length} claims`);
    }
    entry = waiter(claim);
    ledger.claims.push(entry);
    ledger.released = ledger.released.filter(({ key }) => key !== releaseKey(claim));
  }
  // The group sizes the signalling that the claim holds, so it cannot change.
  entry.claim = { ...claim, group: entry.claim.group };
  entry.expiresAtMs = nowMs + leaseMs;
  return entry;
}

function extend(ledger: Ledger, situation: Situation, { claim, state }: Held): Entry {
  const known = find(ledger, claim);
  if (!known && ledger.released.some(({ key }) => key === releaseKey(claim))) {
    return { ...waiter(claim), leaving: true, detail: "it was released" };
  }
  if (!known && isCrowded(ledger, claim)) {
    const holds = state === GRANTED || state === SIGNALLING_ONLY || state === PREEMPTED;
    return { ...waiter(claim), leaving: holds, detail: "the bearer has too many claims" };
  }
  // A renewal can be overtaken by a change of rate or rank, so its own count only where one may be lost.
  const entry = record(ledger, situation, known && situation.mayGrant ? known.claim : claim);
  if (entry.leaving) return entry;

  const sendsMedia = state === GRANTED || (state === PREEMPTED && !known);
  if (sendsMedia && (entry.holding !== MEDIA || entry.heldBps < entry.claim.bitrateBps)) {
    writeBack(ledger, situation, entry, { holding: MEDIA, heldBps: entry.claim.bitrateBps });
  } else if (state === SIGNALLING_ONLY && entry.holding === NOTHING) {
    writeBack(ledger, situation, entry, { holding: SIGNALLING, heldBps: 0 });
  }
  if (state === PREEMPTED) Object.assign(entry, { leaving: true, detail: "it was told to leave" });
  return entry;
}

/** The edge is already on the air, so its claim counts whether or not it may stay. */
function writeBack(
  ledger: Ledger,
  { family }: Situation,
  entry: Entry,
  held: Pick<Entry, "holding" | "heldBps">,
): void {
  const free = freeBeside(
    family,
    ledger.claims.filter((each) => each !== entry),
  );
  Object.assign(entry, held);
  entry.leaving = shortfall(heldBy(family, entry), free).size > 0;
  entry.detail = entry.leaving ? "its lease ran out, and its room was given to another conversation" : "";
}
