import { randomInt } from "node:crypto";
import type {
  AllocateSubchannelRequest,
  HeldSubchannel,
} from "../../lib/api/generated/mcxcast/bus/v1/subchannel.js";
import { StoredLease } from "../../lib/api/generated/mcxcast/store/v1/subchannel.js";
import type { Subchannel } from "../../lib/api/generated/mcxcast/v1/common.js";
import type { Lease } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import { checkId, parseName, required } from "../../lib/platform/grpc/names.js";
import type { LeaseGrace } from "../../lib/platform/store/lease-grace.js";
import { recordFormat } from "../../lib/platform/store/record.js";
import { asBuffer, asList, asNumber, asText, type Reply } from "../../lib/platform/store/reply.js";
import type { Store } from "../../lib/platform/store/store.js";
import {
  type BlockLayout,
  formatPlace,
  type PoolShape,
  parsePlace,
  placeOf,
  SSRC_COUNT,
  subchannelAt,
} from "./place.js";
import { ALLOCATE, KEY_NAMES, READ, RECLAIM, RELEASE, RENEW } from "./scripts.js";

/** `restored` was missing from Redis and is written back; `lost` now belongs to another. */
export type Renewal = "renewed" | "restored" | "lost";

export interface Usage {
  readonly subchannels: number;
  readonly ssrcs: number;
}

type LeaseRef = Pick<AllocateSubchannelRequest, "bearer" | "conversationId">;

const RECORD = recordFormat("subchannel lease", 1, StoredLease);
/** Keeps each script short: Redis serves nobody else meanwhile. */
const RENEWALS_PER_SCRIPT = 250;

/** The leases of all pools, in Redis. A lease's key is `POOL/CONVERSATION`. */
export class Leases {
  readonly #store: Store;
  readonly #grace: LeaseGrace;
  readonly #keys: readonly string[];

  constructor(store: Store, grace: LeaseGrace) {
    this.#store = store;
    this.#grace = grace;
    this.#keys = KEY_NAMES.map((name) => this.#key(name));
  }

  async allocate(request: AllocateSubchannelRequest, shape: PoolShape): Promise<Subchannel> {
    const [place, record] = asList(
      await this.#grace.run(ALLOCATE, this.#keys, [
        leaseKey(request),
        recordOf(request, shape.layout),
        shape.firstAddress,
        shape.firstPort,
        shape.blockCount,
        shape.size,
        shape.hasSsrcs ? randomInt(1, SSRC_COUNT) : 0,
        shape.reservedSsrc,
      ]),
    );
    return subchannelAt(parsePlace(asText(place)), RECORD.decode(asBuffer(record)));
  }

  /** One outcome for each lease, in order. */
  async renew(leases: readonly HeldSubchannel[]): Promise<Renewal[]> {
    const args = leases.map((lease) => {
      const request = required(lease.request, "request");
      const { place, layout } = placeOf(required(lease.subchannel, "subchannel"));
      return [leaseKey(request), formatPlace(place), recordOf(request, layout)];
    });
    const outcomes: Reply[] = [];
    while (args.length > 0) {
      outcomes.push(
        ...asList(await this.#grace.run(RENEW, this.#keys, args.splice(0, RENEWALS_PER_SCRIPT).flat())),
      );
    }
    return outcomes.map((outcome) => asText(outcome) as Renewal);
  }

  async release(lease: LeaseRef): Promise<void> {
    await this.#grace.run(RELEASE, this.#keys, [leaseKey(lease)]);
  }

  /** Frees leases that have lapsed, and says how many. */
  async reclaim(): Promise<number> {
    return asNumber(await this.#grace.run(RECLAIM, this.#keys));
  }

  /** Returns what tells, by a pool's ID, how much of it is leased. */
  async usage(): Promise<(pool: string) => Usage> {
    const counts = await this.#store.hash(this.#key("counts"));
    const count = (field: string) => asNumber(counts.get(field) ?? 0);
    return (pool) => ({ subchannels: count(pool), ssrcs: count(`${pool} ssrc`) });
  }

  async keys(): Promise<string[]> {
    return asList(await this.#store.command(["HKEYS", this.#key("places")])).map(asText);
  }

  /** Those of the leases that exist. */
  async read(keys: readonly string[]): Promise<Lease[]> {
    return asList(await this.#grace.run(READ, this.#keys, keys)).map((row) => {
      const [key, place, bytes, expiry] = asList(row);
      const record = RECORD.decode(asBuffer(bytes));
      return {
        name: leaseName(asText(key)),
        session: record.session,
        group: record.group,
        subchannel: subchannelAt(parsePlace(asText(place)), record),
        expireTime: new Date(asNumber(expiry)),
      };
    });
  }

  #key(name: (typeof KEY_NAMES)[number]): string {
    return this.#store.key("subchannel", name);
  }
}

export function leaseKey({ bearer, conversationId }: LeaseRef): string {
  return `${parseName("bearers/{bearer}", bearer).bearer}/${checkId(conversationId, "conversation_id")}`;
}

export function leaseName(key: string): string {
  return `pools/${key.replace("/", "/leases/")}`;
}

function recordOf({ session, group }: Pick<StoredLease, "session" | "group">, layout: BlockLayout): Buffer {
  return RECORD.encode({ session, group, ...layout });
}
