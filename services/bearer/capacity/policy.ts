import type { Claim } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { Bearer_FullPolicy, Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import {
  type Entry,
  holdDownKey,
  type Ledger,
  MEDIA,
  NOTHING,
  rankOf,
  SIGNALLING,
  type Situation,
  stateOf,
  urgencyOf,
} from "./claim.js";
import {
  type Amounts,
  add,
  freeBeside,
  heldBy,
  mediaCost,
  rateOf,
  shortfall,
  signallingCost,
} from "./room.js";
import { chooseVictims } from "./victims.js";

// Who gets a bearer's capacity (TS 24.380 §10.2.2.2). The text leaves the ranking to us.

/** Who displaced a conversation, by `urgencyOf`. */
const URGENCY_WORDS = ["a call of higher priority", "an imminent peril call", "an emergency call"];

/**
 * Brings a ledger to rest: ends lapsed leases, sheds what no longer fits, and then serves every unmet
 * claim in order of rank. `gentle` names a claim that must displace nobody.
 */
export function settle(ledger: Ledger, situation: Situation, gentle?: Entry): void {
  const { nowMs, mayReclaim } = situation;
  ledger.released = ledger.released.filter(({ untilMs }) => untilMs > nowMs);
  ledger.displaced = ledger.displaced.filter(({ untilMs }) => untilMs > nowMs);
  if (mayReclaim) ledger.claims = ledger.claims.filter(({ expiresAtMs }) => expiresAtMs > nowMs);

  for (const entry of ledger.claims) {
    if (!entry.leaving) entry.heldBps = Math.min(entry.heldBps, entry.claim.bitrateBps);
  }
  // What is done for a lesser claim can free something for one that has had its turn. Each pass only
  // moves claims forwards, from waiting to holding to leaving, so this ends.
  const states = (): string => ledger.claims.map(stateOf).join();
  for (let before = ""; before !== states(); ) {
    before = states();
    serve(ledger, situation, gentle);
  }
}

function serve(ledger: Ledger, situation: Situation, gentle: Entry | undefined): void {
  const { nowMs, mayGrant } = situation;
  const round = new Round(ledger, situation);
  const usable = ledger.claims.filter((entry) => !entry.leaving && round.keepIfUsable(entry));
  round.shed();
  // The sort is stable, so equals are served in order of arrival.
  for (const entry of usable.sort((a, b) => rankOf(b.claim) - rankOf(a.claim))) {
    if (entry.leaving) continue;
    if (entry.holding === MEDIA) round.resize(entry);
    else if (!mayGrant) entry.detail = "capacity is being recounted after Redis lost data";
    else if (entry.expiresAtMs > nowMs) round.admit(entry, entry !== gentle);
  }
}

/** Those whom a rank may displace, and what they hold together. */
interface Lesser {
  readonly rank: number;
  readonly holders: readonly Entry[];
  readonly held: Amounts;
}

/** One pass over a ledger. */
class Round {
  readonly #ledger: Ledger;
  readonly #situation: Situation;
  /** Free at this moment, less what is promised to claims of higher rank. */
  readonly #now: Amounts;
  /** Free once all who were told to leave have left, less the same promises. */
  readonly #soon: Amounts;
  /** Kept from one waiter to the next, because a crowd of them mostly has few ranks. */
  #lesser: Lesser | undefined;

  constructor(ledger: Ledger, situation: Situation) {
    this.#ledger = ledger;
    this.#situation = situation;
    this.#now = freeBeside(situation.family, ledger.claims);
    this.#soon = freeBeside(situation.family, this.#staying());
  }

  keepIfUsable(entry: Entry): boolean {
    const { root, bearers } = this.#situation.family;
    const down = [entry.claim.bearer, root].find((name) => bearers.get(name)?.state !== Bearer_State.ACTIVE);
    if (down === undefined) return true;
    entry.detail = `${down} is not active`;
    if (entry.holding !== NOTHING) this.#dismiss(entry, entry.detail);
    return false;
  }

  /** After a bearer has shrunk, the lowest leave until the rest fit. */
  shed(): void {
    for (const resource of this.#soon.keys()) {
      const over = -(this.#soon.get(resource) ?? 0);
      if (over <= 0) continue;
      const holders = this.#staying().filter((entry) => this.#held(entry).has(resource));
      for (const victim of this.#victims(holders, new Map([[resource, over]])) ?? holders) {
        this.#dismiss(victim, "the bearer has less room than before");
      }
    }
  }

  /** A granted claim gets a higher rate at once or not at all. */
  resize(entry: Entry): void {
    const { family, mayGrant } = this.#situation;
    const { claim } = entry;
    if (claim.bitrateBps === entry.heldBps) return;
    const extra = this.#extra(entry, mediaCost(family, claim, claim.bitrateBps));
    if (mayGrant && shortfall(extra, this.#now).size === 0) {
      this.#take(extra);
      entry.heldBps = claim.bitrateBps;
    } else this.#displace(entry, `the bearer has no room for ${claim.bitrateBps} bit/s`);
  }

  admit(entry: Entry, mayDisplace: boolean): void {
    const { family } = this.#situation;
    const { claim } = entry;
    const key = holdDownKey(claim);
    const heldDown = urgencyOf(claim) === 0 && this.#ledger.displaced.some((each) => each.key === key);
    const media = heldDown
      ? "no"
      : this.#obtain(entry, mediaCost(family, claim, claim.bitrateBps), mayDisplace);
    if (media === "now") {
      Object.assign(entry, { holding: MEDIA, heldBps: claim.bitrateBps, detail: "" });
    } else if (media === "soon") {
      entry.detail = "other conversations are leaving the bearer to make room";
    } else {
      entry.detail = heldDown ? "it was displaced from the bearer a moment ago" : this.#lackOf(entry);
      const signals = family.bearers.get(claim.bearer)?.fullPolicy === Bearer_FullPolicy.SIGNALLING_ONLY;
      if (!signals || entry.holding === SIGNALLING) return;
      if (this.#obtain(entry, signallingCost(family, claim), mayDisplace) === "now")
        entry.holding = SIGNALLING;
    }
  }

  #lackOf(entry: Entry): string {
    const { family } = this.#situation;
    const { bearer, bitrateBps } = entry.claim;
    const lacking = shortfall(this.#extra(entry, mediaCost(family, entry.claim, bitrateBps)), this.#soon);
    if (lacking.has(rateOf(bearer))) return `the bearer has no room for ${bitrateBps} bit/s`;
    if (lacking.has(rateOf(family.root))) return `${family.root} has no room for its Map messages`;
    return "the bearer has no free subchannel";
  }

  /** Takes `cost`, or has it promised, displacing lesser claims if that is allowed and enough. */
  #obtain(entry: Entry, cost: Amounts, mayDisplace: boolean): "now" | "soon" | "no" {
    const extra = this.#extra(entry, cost);
    const lacking = shortfall(extra, this.#soon);
    if (lacking.size > 0) {
      const lesser = this.#lesserThan(entry.claim);
      const canWin = mayDisplace && shortfall(lacking, lesser.held).size === 0;
      const victims = canWin ? this.#victims(lesser.holders, lacking) : undefined;
      if (!victims) return "no";
      for (const victim of victims) {
        const byUrgency = urgencyOf(entry.claim) > urgencyOf(victim.claim);
        this.#displace(victim, `${URGENCY_WORDS[byUrgency ? urgencyOf(entry.claim) : 0]} needs the bearer`);
      }
    }
    const atOnce = shortfall(extra, this.#now).size === 0;
    // Until it has what it is promised, it keeps what it holds.
    this.#take(atOnce ? extra : new Map([...extra].filter(([, amount]) => amount > 0)));
    return atOnce ? "now" : "soon";
  }

  #lesserThan(claim: Claim): Lesser {
    if (this.#lesser?.rank !== rankOf(claim)) {
      const holders = this.#staying().filter((holder) => this.#outranks(claim, holder.claim));
      const held = holders.reduce<Amounts>((total, holder) => add(total, this.#held(holder)), new Map());
      this.#lesser = { rank: rankOf(claim), holders, held };
    }
    return this.#lesser;
  }

  /** Urgency wins under every policy. Priority wins where the holder's bearer says so. */
  #outranks(claim: Claim, holder: Claim): boolean {
    if (urgencyOf(claim) !== urgencyOf(holder)) return urgencyOf(claim) > urgencyOf(holder);
    const policy = this.#situation.family.bearers.get(holder.bearer)?.fullPolicy;
    return policy === Bearer_FullPolicy.PREEMPT && claim.priority > holder.priority;
  }

  /** Of equals, the newest goes first. */
  #victims(holders: readonly Entry[], lacking: Amounts): Entry[] | undefined {
    const candidates = holders.map((item) => ({ item, rank: rankOf(item.claim), frees: this.#held(item) }));
    return chooseVictims(candidates.reverse(), lacking);
  }

  #displace(entry: Entry, why: string): void {
    const { nowMs, holdDownMs } = this.#situation;
    this.#dismiss(entry, why);
    if (holdDownMs > 0)
      this.#ledger.displaced.push({ key: holdDownKey(entry.claim), untilMs: nowMs + holdDownMs });
  }

  #dismiss(entry: Entry, why: string): void {
    this.#lesser = undefined;
    entry.leaving = true;
    entry.detail = why;
    add(this.#soon, this.#held(entry));
  }

  #take(amounts: Amounts): void {
    add(this.#now, amounts, -1);
    add(this.#soon, amounts, -1);
  }

  #extra(entry: Entry, cost: Amounts): Amounts {
    return add(cost, this.#held(entry), -1);
  }

  #held(entry: Entry): Amounts {
    return heldBy(this.#situation.family, entry);
  }

  #staying(): Entry[] {
    return this.#ledger.claims.filter(({ leaving, holding }) => !leaving && holding !== NOTHING);
  }
}
