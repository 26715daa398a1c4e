import {
  BearerBusServiceService,
  type ClaimStatus,
  type HeldClaim,
} from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import {
  type HeldSubchannel,
  SubchannelBusServiceService,
} from "../../../lib/api/generated/mcxcast/bus/v1/subchannel.js";
import { CLAIMS_CHANGED } from "../../../lib/api/topics.js";
import type { BusClient } from "../../../lib/platform/bus/bus.js";
import type { Job } from "../../../lib/platform/job.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";

const RENEW_MS = 1000;
const BATCH = 500;

/** One mapping's side of its two leases. */
export interface Holder {
  /** A new object whenever it changes, so that the answer to an older renewal is recognised. */
  readonly claim: HeldClaim | undefined;
  readonly lease: HeldSubchannel | undefined;
  claimChanged(status: ClaimStatus): void;
  subchannelLost(): void;
}

/** Renews all of this edge's capacity claims and subchannels, which also writes back those that were lost. */
export class Leases {
  readonly capacity: BusClient<typeof BearerBusServiceService>;
  readonly subchannels: BusClient<typeof SubchannelBusServiceService>;
  readonly #holders = new Map<string, Holder>();
  readonly #claimJob: Job;
  #renewingClaims: Promise<unknown> = Promise.resolve();
  #renewingSubchannels: Promise<unknown> = Promise.resolve();

  constructor(context: Pick<ServiceContext<unknown>, "bus" | "every">) {
    const { bus } = context;
    this.capacity = bus.client(BearerBusServiceService);
    this.subchannels = bus.client(SubchannelBusServiceService);
    this.#claimJob = context.every("renew capacity", RENEW_MS, async () => {
      await (this.#renewingClaims = this.#renewClaims());
    });
    const subchannelJob = context.every("renew subchannels", RENEW_MS, async () => {
      await (this.#renewingSubchannels = this.#renewSubchannels());
    });
    bus.subscribe(CLAIMS_CHANGED, ({ conversationIds }) => {
      if (conversationIds.some((id) => this.#holders.has(id))) this.renewClaimsNow();
    });
    bus.onReconnect(() => {
      this.renewClaimsNow();
      subchannelJob.trigger();
    });
  }

  hold(conversationId: string, holder: Holder): void {
    this.#holders.set(conversationId, holder);
  }

  renewClaimsNow(): void {
    this.#claimJob.trigger();
  }

  /** Gives both leases back. What cannot be given back lapses, so this never fails. */
  async release(bearer: string, conversationId: string): Promise<void> {
    this.#holders.delete(conversationId);
    const request = { bearer, conversationId };
    // A renewal that overtook the release would write the lease back.
    const after = (renewal: Promise<unknown>): Promise<unknown> => Promise.allSettled([renewal]);
    await Promise.allSettled([
      after(this.#renewingClaims).then(() => this.capacity.releaseCapacity(request)),
      after(this.#renewingSubchannels).then(() => this.subchannels.releaseSubchannel(request)),
    ]);
  }

  async #renewClaims(): Promise<void> {
    const held = [...this.#holders.values()].flatMap(({ claim }) => claim ?? []);
    for (const claims of batches(held)) {
      const sent = new Set(claims);
      const { statuses } = await this.capacity.renewCapacity({ claims });
      for (const status of statuses) {
        const holder = this.#holders.get(status.conversationId);
        if (holder?.claim && sent.has(holder.claim)) holder.claimChanged(status);
      }
    }
  }

  async #renewSubchannels(): Promise<void> {
    const held = [...this.#holders.values()].flatMap(({ lease }) => lease ?? []);
    for (const leases of batches(held)) {
      const { lostConversationIds } = await this.subchannels.renewSubchannels({ leases });
      for (const id of lostConversationIds) this.#holders.get(id)?.subchannelLost();
    }
  }
}

function* batches<T>(items: readonly T[]): Generator<T[]> {
  for (let start = 0; start < items.length; start += BATCH) yield items.slice(start, start + BATCH);
}
