import type {
  Claim,
  ClaimStatus,
  HeldClaim,
  ReleaseCapacityRequest,
  ReserveCapacityRequest,
} from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import {
  type Bearer,
  type Reservation,
  Reservation_State,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Urgency } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { checkId, required } from "../../../lib/platform/grpc/names.js";
import type { Metrics } from "../../../lib/platform/metrics.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { checkName } from "../records/requests.js";
import type { BearerTable } from "../records/table.js";
import { stateOf } from "./claim.js";
import type { Ledgers } from "./ledgers.js";
import { capacityOf, type Held, release, renew, reserve, reserveIfFree } from "./operations.js";

const MAX_TEXT_OCTETS = 1024;

const rootOf = (bearer: Bearer): string => bearer.generalPurposeBearer || bearer.name;

/** Takes each request about capacity to the ledger that it concerns. */
export class Claims {
  readonly #table: BearerTable;
  readonly #ledgers: Ledgers;
  readonly #requests;

  constructor(table: BearerTable, ledgers: Ledgers, metrics: Metrics) {
    this.#table = table;
    this.#ledgers = ledgers;
    this.#requests = metrics.counter({
      name: "claims_total",
      help: "Requests for capacity, by their first answer.",
      labels: ["result"],
    });
  }

  async reserve(request: ReserveCapacityRequest): Promise<ClaimStatus> {
    const claim = checkClaim(request.claim);
    await this.#learn([claim.bearer]);
    const root = rootOf(this.#table.snapshot.require(claim.bearer).spec);
    const status = await this.#ledgers.change(root, ({ ledger, situation, told }) => {
      const answer = (request.onlyIfFree ? reserveIfFree : reserve)(ledger, situation, claim);
      told.set(claim.conversationId, answer.state);
      return answer;
    });
    const result = Object.entries(Reservation_State).find(([, state]) => state === status.state)?.[0] ?? "";
    this.#requests.inc({ result: result.toLowerCase() });
    return status;
  }

  async renew(claims: readonly HeldClaim[]): Promise<ClaimStatus[]> {
    const held = claims.map(({ claim, state }) => ({ claim: checkClaim(claim), state }));
    await this.#learn(held.map(({ claim }) => claim.bearer));
    const byRoot = new Map<string, Held[]>();
    for (const each of held) {
      const bearer = this.#table.snapshot.bearer(each.claim.bearer);
      if (bearer) byRoot.set(rootOf(bearer), [...(byRoot.get(rootOf(bearer)) ?? []), each]);
    }
    const statuses = new Map<Held | undefined, ClaimStatus>();
    const renewals = [...byRoot].map(async ([root, group]) => {
      const answers = await this.#ledgers.change(root, ({ ledger, situation, told }) => {
        const renewed = renew(ledger, situation, group);
        for (const { conversationId, state } of renewed) told.set(conversationId, state);
        return renewed;
      });
      answers.forEach((answer, index) => statuses.set(group[index], answer));
    });
    await Promise.all(renewals);
    return held.map((each) => statuses.get(each) ?? onDeletedBearer(each));
  }

  async release({ bearer: name, conversationId }: ReleaseCapacityRequest): Promise<void> {
    checkId(conversationId, "conversation_id");
    await this.#learn([checkName(name)]);
    const bearer = this.#table.snapshot.bearer(name);
    if (!bearer) return;
    await this.#ledgers.change(rootOf(bearer), ({ ledger, situation }) =>
      release(ledger, situation, name, conversationId),
    );
  }

  async withCapacity(bearer: Bearer): Promise<Bearer> {
    const root = rootOf(bearer);
    const family = this.#ledgers.family(this.#table.snapshot, root);
    return { ...bearer, capacity: capacityOf(await this.#ledgers.peek(root), family, bearer.name) };
  }

  async reservations(bearer: Bearer): Promise<Reservation[]> {
    const { claims } = await this.#ledgers.peek(rootOf(bearer));
    return claims
      .filter(({ claim }) => claim.bearer === bearer.name)
      .map((entry) => {
        const { conversationId, session, group, bitrateBps, urgency, priority } = entry.claim;
        return {
          name: `${bearer.name}/reservations/${conversationId}`,
          session,
          group,
          bitrateBps: entry.heldBps || bitrateBps,
          urgency: urgency || Urgency.NORMAL,
          priority,
          state: stateOf(entry),
          expireTime: new Date(entry.expiresAtMs),
        };
      });
  }

  /** An edge may know of a new bearer before this replica does. */
  async #learn(names: readonly string[]): Promise<void> {
    if (names.some((name) => !this.#table.snapshot.record(name))) await this.#table.read();
  }
}

function checkClaim(given: Claim | undefined): Claim {
  const claim = required(given, "claim");
  checkName(claim.bearer);
  checkId(claim.conversationId, "conversation_id");
  if (Buffer.byteLength(claim.group + claim.session) > MAX_TEXT_OCTETS) {
    throw new MbmsError("CLAIM_TOO_LARGE", `group and session have more than ${MAX_TEXT_OCTETS} octets`);
  }
  return claim;
}

function onDeletedBearer({ claim, state }: Held): ClaimStatus {
  return {
    conversationId: claim.conversationId,
    state: state === Reservation_State.WAITING ? state : Reservation_State.PREEMPTED,
    detail: `${claim.bearer} was deleted`,
  };
}
