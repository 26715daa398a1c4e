import { setMaxListeners } from "node:events";
import {
  MediaBusServiceService,
  SendOnBearerRequest_Protection,
} from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import type { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { pause } from "../../../lib/platform/backoff.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { GroupData } from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { encodeGroupDataNotify } from "../../../lib/protocol/rtcp/index.js";
import type { Settings } from "../settings.js";
import { type Claim, type Ledger, SENDING_MS, type Slot } from "./ledger.js";

const POLL_MS = 20;
const SEND_TIMEOUT_MS = 1000;
const UNSENT: Claim = { verdict: "unsent", atMs: 0 };

/** Sends Group Dynamic Data Notify (TS 24.581 §9.4.4) once per change and bearer, whichever replicas ask. */
export class Broadcasts {
  readonly #context: ServiceContext<Settings>;
  readonly #ledger: Ledger;
  readonly #media;
  readonly #packets;
  readonly #underWay = new Map<string, Promise<Claim>>();
  readonly #repeating = new Set<Promise<void>>();
  readonly #stopped = new AbortController();

  constructor(context: ServiceContext<Settings>, ledger: Ledger) {
    this.#context = context;
    this.#ledger = ledger;
    this.#media = context.bus.client(MediaBusServiceService);
    this.#packets = context.metrics.counter({
      name: "group_data_broadcasts_total",
      help: "Group Dynamic Data Notify messages handed to an edge.",
      labels: ["result"],
    });
    const { repeats, repeatInterval } = context.settings.groupData;
    context.onDrain(
      async () => void (await Promise.all(this.#repeating)),
      repeats * repeatInterval + SENDING_MS,
    );
    // Each group that is being repeated waits on it.
    setMaxListeners(0, this.#stopped.signal);
    context.onStop(() => this.#stopped.abort());
  }

  /** Resolves to `sent` with the time, `superseded` if a newer state went out, or `unsent`. */
  ensure(slot: Slot, bearer: Bearer, data: GroupData): Promise<Claim> {
    const key = JSON.stringify(slot);
    const outcome =
      this.#underWay.get(key) ??
      this.#sendFirst(slot, bearer, data)
        .catch((error: unknown) => this.#unsent(error))
        .finally(() => this.#underWay.delete(key));
    this.#underWay.set(key, outcome);
    return outcome;
  }

  async #sendFirst(slot: Slot, bearer: Bearer, { group, status, ...fields }: GroupData): Promise<Claim> {
    // This throws for a URI too long for its field, which leaves the NOTIFY to unicast.
    const message = encodeGroupDataNotify({
      kind: "groupData",
      ssrc: bearer.generalPurposeSubchannel?.ssrc ?? 0,
      groupId: group,
      ...(status && { status: status === "in-peril" ? "imminent-peril" : status }),
      ...fields,
    });
    const claim = await this.#claim(slot, false);
    if (claim.verdict !== "yours") return claim;
    const went = await this.#send(slot, message, group, "sent");
    await this.#ledger.release(slot, claim, went ? "sent" : "failed");
    if (!went) return UNSENT;
    const repeats: Promise<void> = this.#repeat(slot, message, group)
      .catch((error: unknown) => void this.#unsent(error))
      .finally(() => this.#repeating.delete(repeats));
    this.#repeating.add(repeats);
    return { verdict: "sent", atMs: claim.atMs };
  }

  /** Repeats end as soon as any replica has seen a newer state, which they would overwrite. */
  async #repeat(slot: Slot, message: Buffer, group: string): Promise<void> {
    const { repeats, repeatInterval } = this.#context.settings.groupData;
    for (let count = 0; count < repeats; count++) {
      await pause(repeatInterval, this.#stopped.signal);
      const claim = await this.#claim(slot, true);
      if (claim.verdict !== "yours") return;
      await this.#send(slot, message, group, "repeated");
      await this.#ledger.release(slot, claim, "repeated");
    }
  }

  /** Waits while another message is on its way to the bearer, or until its sender is taken for dead. */
  async #claim(slot: Slot, isRepeat: boolean): Promise<Claim> {
    const { signal } = this.#stopped;
    const untilMs = performance.now() + 2 * SENDING_MS;
    while (performance.now() < untilMs && !signal.aborted) {
      const claim = await this.#ledger.claim(slot, isRepeat);
      if (claim.verdict !== "busy") return claim;
      await pause(POLL_MS, signal);
    }
    return UNSENT;
  }

  async #send(
    { bearer }: Slot,
    message: Buffer,
    group: string,
    result: "sent" | "repeated",
  ): Promise<boolean> {
    const request = { bearer, message, group, protection: SendOnBearerRequest_Protection.GROUP_SIGNALLING };
    try {
      await this.#media.sendOnBearer(request, { timeoutMs: SEND_TIMEOUT_MS });
      this.#packets.inc({ result });
      return true;
    } catch (error) {
      this.#context.log.debug({ err: error, bearer }, "group data could not be broadcast");
      this.#packets.inc({ result: "failed" });
      return false;
    }
  }

  #unsent(error: unknown): Claim {
    if (!(error instanceof MbmsError))
      this.#context.log.error({ err: error }, "broadcasting group data failed");
    return UNSENT;
  }
}
