import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Claim } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import {
  Bearer,
  Bearer_FullPolicy,
  Bearer_State,
  Reservation_State,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Urgency } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { type Ledger, MEDIA, rankOf, type Situation, stateOf } from "./claim.js";
import { capacityOf, MAX_CLAIMS, release, renew, reserve, reserveIfFree } from "./operations.js";
import { settle } from "./policy.js";
import { chooseVictims } from "./victims.js";

const { GRANTED, SIGNALLING_ONLY, WAITING, PREEMPTED } = Reservation_State;
const { EMERGENCY, IMMINENT_PERIL, NORMAL } = Urgency;
const POLICIES = [Bearer_FullPolicy.PREEMPT, Bearer_FullPolicy.SIGNALLING_ONLY, Bearer_FullPolicy.WAIT];
const RATES = { baseBps: 8000, controlBps: 2000, mapIntervalMs: 500 };
/** A Map of 140 octets and the URI `sip:g@x.io`, twice a second. */
const MAP_BPS = 2400;

/** A ledger with its clock, in which rates are given in kbit/s. */
class Cell {
  ledger: Ledger = { claims: [], released: [], displaced: [] };
  readonly bearers = new Map<string, Bearer>();
  readonly claims = new Map<string, Claim>();
  readonly clock = { nowMs: 0, leaseMs: 5000, holdDownMs: 0, mayGrant: true, mayReclaim: true };

  constructor(fields: Partial<Bearer> = {}) {
    this.set("main", fields);
  }

  get situation(): Situation {
    return { ...this.clock, family: { root: "main", bearers: this.bearers, rates: RATES } };
  }

  get states(): Record<string, Reservation_State> {
    return Object.fromEntries(
      this.ledger.claims.map((entry) => [entry.claim.conversationId, stateOf(entry)]),
    );
  }

  set(name: string, fields: Partial<Bearer>): void {
    const usual = {
      name,
      bitrateBps: 1_000_000,
      state: Bearer_State.ACTIVE,
      fullPolicy: Bearer_FullPolicy.PREEMPT,
    };
    const subchannelRange = { addressCount: 1, blockCount: 128 };
    this.bearers.set(
      name,
      Bearer.create({ ...usual, subchannelRange, ...this.bearers.get(name), ...fields }),
    );
    settle(this.ledger, this.situation);
  }

  ask(id: string, kbps: number, fields: Partial<Claim> = {}, operation = reserve): Reservation_State {
    const usual = {
      bearer: "main",
      conversationId: id,
      session: id,
      group: "sip:g@x.io",
      bitrateBps: kbps * 1000,
    };
    const claim = Claim.create({ ...usual, ...fields });
    this.claims.set(id, claim);
    return operation(this.ledger, this.situation, claim).state;
  }

  renew(id: string, state: Reservation_State): Reservation_State | undefined {
    return renew(this.ledger, this.situation, [
      { claim: this.claims.get(id) ?? expect.unreachable(), state },
    ])[0]?.state;
  }

  end(id: string): void {
    release(this.ledger, this.situation, this.claims.get(id)?.bearer ?? "", id);
  }

  wait(ms: number): void {
    this.clock.nowMs += ms;
    settle(this.ledger, this.situation);
  }

  capacity(name = "main") {
    return capacityOf(this.ledger, this.situation.family, name);
  }
}

describe("admission", () => {
  test("keeps room for the bearer's signalling and for each conversation's", () => {
    const cell = new Cell();
    expect(cell.ask("over", 987.601, {}, reserveIfFree)).toBe(WAITING);
    expect(cell.states).toEqual({});
    expect(cell.ask("exact", 987.6)).toBe(GRANTED);
    expect(cell.capacity()).toMatchObject({
      signallingBps: 8000 + 2000 + MAP_BPS,
      reservedBps: 987_600,
      freeBps: 0,
    });
  });

  test("charges the Maps of a media-only bearer's calls to the bearer that carries them", () => {
    const cell = new Cell({ bitrateBps: 8000 + 2 * MAP_BPS });
    cell.set("media", { generalPurposeBearer: "main" });
    expect(["a", "b", "c"].map((id) => cell.ask(id, 100, { bearer: "media" }))).toEqual([
      GRANTED,
      GRANTED,
      WAITING,
    ]);
    expect(cell.capacity("main")).toMatchObject({
      signallingBps: 8000 + 2 * MAP_BPS,
      freeBps: 0,
      conversationCount: 0,
    });
    expect(cell.capacity("media")).toMatchObject({
      signallingBps: 12_000,
      reservedBps: 200_000,
      waitingCount: 1,
    });
    cell.set("main", { state: Bearer_State.SUSPENDED });
    expect(cell.states).toEqual({ a: PREEMPTED, b: PREEMPTED, c: WAITING });
  });

  test("promotes waiters by rank, then by arrival", () => {
    const cell = new Cell({ fullPolicy: Bearer_FullPolicy.WAIT });
    for (const [id, priority] of Object.entries({ holder: 0, low: 1, early: 5, late: 5 }))
      cell.ask(id, 600, { priority });
    for (const [leaver, next] of [
      ["holder", "early"],
      ["early", "late"],
      ["late", "low"],
    ] as const) {
      expect(cell.states[next]).toBe(WAITING);
      cell.end(leaver);
      expect(cell.states[next]).toBe(GRANTED);
    }
  });

  test("under SIGNALLING_ONLY a call that does not fit signals, and gets its media room when that appears", () => {
    const cell = new Cell({ fullPolicy: Bearer_FullPolicy.SIGNALLING_ONLY });
    cell.ask("holder", (cell.capacity().freeBps - 2000 - MAP_BPS) / 1000);
    const states = Array.from({ length: 10 }, (_, index) => cell.ask(`w${index}`, 600, { priority: 9 }));
    expect(states).toEqual([...Array(9).fill(SIGNALLING_ONLY), WAITING]);
    cell.end("holder");
    expect(cell.states).toMatchObject({ w0: GRANTED, w1: SIGNALLING_ONLY, w9: SIGNALLING_ONLY });
  });

  test("a granted call grows if it can at once, and otherwise leaves with its old rate", () => {
    const cell = new Cell();
    cell.ask("other", 300);
    expect([cell.ask("call", 300), cell.ask("call", 600), cell.ask("call", 900, {}, reserveIfFree)]).toEqual([
      GRANTED,
      GRANTED,
      WAITING,
    ]);
    expect(cell.states.call).toBe(GRANTED);
    expect(cell.ask("call", 900)).toBe(PREEMPTED);
    expect(cell.capacity().reservedBps).toBe(900_000);
  });

  test("a crowd of waiters is bounded, and does not shut out an emergency", () => {
    const cell = new Cell();
    cell.ask("waiter", 5000);
    cell.ledger.claims = Array(MAX_CLAIMS).fill(cell.ledger.claims[0]);
    expect(() => cell.ask("one-more", 1)).toThrow(expect.objectContaining({ reason: "CLAIMS_EXHAUSTED" }));
    expect(cell.ask("emergency", 1, { urgency: EMERGENCY })).toBe(GRANTED);
  });
});

describe("pre-emption", () => {
  test.each([
    { name: "the lowest", holders: { a: [300, 2], b: [300, 1], c: [300, 3] }, kbps: 300, victims: ["b"] },
    { name: "the newest of equals", holders: { a: [450, 1], b: [450, 1] }, kbps: 300, victims: ["b"] },
    {
      name: "one large before two small",
      holders: { a: [500, 1], b: [200, 1], c: [200, 1] },
      kbps: 400,
      victims: ["a"],
    },
    {
      name: "two low before one higher",
      holders: { a: [500, 2], b: [200, 1], c: [200, 1] },
      kbps: 400,
      victims: ["b", "c"],
    },
    {
      name: "no low one that would not help",
      holders: { a: [800, 2], b: [100, 1] },
      kbps: 500,
      victims: ["a"],
    },
    {
      name: "nobody, if all lesser ones would not do",
      holders: { a: [800, 9], b: [100, 1] },
      kbps: 500,
      victims: [],
    },
    { name: "no equal", holders: { a: [900, 5] }, kbps: 500, victims: [] },
  ])("displaces $name", ({ holders, kbps, victims }) => {
    const cell = new Cell();
    for (const [id, [rate, priority]] of Object.entries(holders)) cell.ask(id, rate, { priority });
    expect(cell.ask("winner", kbps, { priority: 5 })).toBe(WAITING);
    expect(Object.keys(holders).filter((id) => cell.states[id] === PREEMPTED)).toEqual(victims);
    for (const id of victims) cell.end(id);
    expect(cell.states.winner).toBe(victims.length > 0 ? GRANTED : WAITING);
  });

  test.each(POLICIES)(
    "under policy %i, an upgrade in mid-call wins, and an emergency beats imminent peril",
    (fullPolicy) => {
      const cell = new Cell({ fullPolicy });
      cell.ask("routine", 600, { priority: 255 });
      expect(cell.ask("peril", 600)).not.toBe(GRANTED);
      cell.ask("peril", 600, { urgency: IMMINENT_PERIL });
      expect(cell.states.routine).toBe(PREEMPTED);
      cell.end("routine");
      cell.ask("emergency", 600, { urgency: EMERGENCY });
      expect(cell.ledger.claims[0]).toMatchObject({
        leaving: true,
        detail: "an emergency call needs the bearer",
      });
    },
  );

  test("an emergency also wins the last subchannel", () => {
    const cell = new Cell(
      Bearer.create({
        ...new Cell().bearers.get("main"),
        subchannelRange: { addressCount: 1, blockCount: 1 },
      }),
    );
    cell.ask("routine", 10);
    cell.ask("second", 10);
    expect(cell.ledger.claims[1]?.detail).toBe("the bearer has no free subchannel");
    cell.ask("emergency", 10, { urgency: EMERGENCY });
    expect(cell.states).toEqual({ routine: PREEMPTED, second: WAITING, emergency: WAITING });
  });

  test("room that is freed for a winner goes to no lesser claim, and costs no second victim", () => {
    const cell = new Cell();
    for (const id of ["a", "b", "c"]) cell.ask(id, 300);
    cell.ask("winner", 600, { priority: 5 });
    cell.end("c");
    expect(cell.ask("lesser", 300)).toBe(WAITING);
    expect(cell.states).toMatchObject({ a: GRANTED, b: PREEMPTED, winner: WAITING });
    cell.end("b");
    expect(cell.states).toEqual({ a: GRANTED, winner: GRANTED, lesser: WAITING });
  });

  test("a displaced session stays off the bearer for the hold-down, unless it becomes urgent", () => {
    const cell = new Cell();
    cell.clock.holdDownMs = 2000;
    for (const id of ["a", "b"]) cell.ask(id, 400);
    cell.ask("brief", 900, { priority: 5 });
    for (const id of ["a", "b", "brief"]) cell.end(id);
    expect(cell.ask("a2", 400, { session: "a" })).toBe(WAITING);
    expect(cell.ask("b2", 400, { session: "b", urgency: EMERGENCY })).toBe(GRANTED);
    cell.wait(2000);
    expect(cell.states.a2).toBe(GRANTED);
  });

  test.each(POLICIES)("under policy %i, a bearer that shrinks sheds the lowest", (fullPolicy) => {
    const cell = new Cell({ fullPolicy });
    for (const [id, priority] of Object.entries({ a: 2, b: 1, c: 3 })) cell.ask(id, 300, { priority });
    cell.set("main", { bitrateBps: 700_000 });
    expect(cell.states).toEqual({ a: GRANTED, b: PREEMPTED, c: GRANTED });
  });

  test("no rank gives up more than an exhaustive search would take, from the highest down", () => {
    const holder = fc.record({ rank: fc.nat(2), size: fc.integer({ min: 1, max: 9 }) });
    fc.assert(
      fc.property(fc.array(holder, { maxLength: 7 }), fc.integer({ min: 1, max: 30 }), (holders, lack) => {
        const harm = (set: typeof holders) => set.reduce((sum, { rank }) => sum + 10 ** rank, 0);
        const subsets = Array.from({ length: 2 ** holders.length }, (_, bits) =>
          holders.filter((_, at) => (bits >> at) & 1),
        );
        const enough = subsets.filter((set) => set.reduce((sum, { size }) => sum + size, 0) >= lack);
        const candidates = holders.map((item) => ({
          item,
          rank: item.rank,
          frees: new Map([["rate", item.size]]),
        }));
        const chosen = chooseVictims(candidates, new Map([["rate", lack]]));
        expect(chosen ? harm(chosen) : Infinity).toBe(Math.min(...enough.map(harm)));
      }),
      { numRuns: 300 },
    );
  });
});

describe("leases", () => {
  test("one that is not renewed is reclaimed, but not during the grace after an outage", () => {
    const cell = new Cell();
    for (const id of ["silent", "waiter"]) cell.ask(id, 600);
    cell.clock.mayReclaim = false;
    cell.wait(60_000);
    expect(cell.renew("waiter", WAITING)).toBe(WAITING);
    cell.clock.mayReclaim = true;
    expect(cell.renew("waiter", WAITING)).toBe(GRANTED);
    expect(cell.renew("silent", GRANTED)).toBe(PREEMPTED);
  });

  test("after a loss of data, holders write back before anything is granted", () => {
    const cell = new Cell();
    cell.ask("holder", 600);
    cell.ledger.claims = [];
    cell.clock.mayGrant = false;
    expect([cell.ask("new", 600), cell.renew("holder", GRANTED)]).toEqual([WAITING, GRANTED]);
    cell.clock.mayGrant = true;
    expect(cell.renew("new", WAITING)).toBe(WAITING);
  });

  test("a renewal that was overtaken by an upgrade does not undo it", () => {
    const cell = new Cell();
    cell.ask("call", 600);
    const before = cell.claims.get("call") ?? expect.unreachable();
    cell.ask("call", 600, { urgency: EMERGENCY });
    renew(cell.ledger, cell.situation, [{ claim: before, state: GRANTED }]);
    cell.ask("rival", 600, { priority: 9 });
    expect(cell.states).toEqual({ call: GRANTED, rival: WAITING });
  });

  test("a renewal that was overtaken by the release does not bring the claim back", () => {
    const cell = new Cell();
    cell.ask("call", 600);
    cell.end("call");
    cell.renew("call", GRANTED);
    expect(cell.states).toEqual({});
  });
});

test("a random run never overbooks, displaces only for higher rank, comes to rest, and ends all free", () => {
  const step = fc.record({
    call: fc.nat(11),
    ends: fc.boolean(),
    kbps: fc.integer({ min: 0, max: 700 }),
    priority: fc.nat(2),
    urgency: fc.constantFrom(NORMAL, NORMAL, IMMINENT_PERIL, EMERGENCY),
  });
  const policy = fc.constantFrom(...POLICIES);
  fc.assert(
    fc.property(
      policy,
      policy,
      fc.array(step, { minLength: 30, maxLength: 60 }),
      (mainPolicy, mediaPolicy, steps) => {
        const cell = new Cell({ fullPolicy: mainPolicy });
        cell.set("media", { generalPurposeBearer: "main", fullPolicy: mediaPolicy });
        const idle = [cell.capacity("main"), cell.capacity("media")];
        for (const { call, ends, kbps, ...rank } of steps) {
          const [id, before] = [`c${call}`, cell.states];
          if (ends) cell.end(id);
          else cell.ask(id, kbps, { ...rank, bearer: call % 3 ? "main" : "media" });

          const { claims } = cell.ledger;
          const mapped = claims.filter((entry) => stateOf(entry) !== WAITING);
          for (const bearer of ["main", "media"]) {
            const own = mapped.filter(({ claim }) => claim.bearer === bearer);
            const maps = bearer === "main" ? mapped.length * MAP_BPS : 0;
            const loadBps = own.reduce((sum, { heldBps }) => sum + heldBps + 2000, 8000 + maps);
            if (loadBps > 1_000_000) expect.fail(`${bearer} carries ${loadBps} bit/s`);
          }
          const rivals = claims.filter((entry) => entry.holding !== MEDIA).map(({ claim }) => rankOf(claim));
          for (const { claim } of claims.filter(({ leaving }) => leaving)) {
            const isNew = before[claim.conversationId] !== PREEMPTED && claim.conversationId !== id;
            if (isNew) expect(rankOf(claim)).toBeLessThan(Math.max(...rivals));
          }
          const settled = cell.states;
          cell.wait(0);
          expect(cell.states).toEqual(settled);
        }
        for (const id of Object.keys(cell.states)) cell.end(id);
        expect([cell.capacity("main"), cell.capacity("media")]).toEqual(idle);
      },
    ),
    { numRuns: 40 },
  );
});
