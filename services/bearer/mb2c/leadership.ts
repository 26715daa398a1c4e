import { randomUUID } from "node:crypto";
import { Mb2cLeading } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { StoredMb2cState } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { pause } from "../../../lib/platform/backoff.js";
import type { ServiceContext, ServiceProblem } from "../../../lib/platform/service/context.js";
import { LeaderLock } from "../../../lib/platform/store/leader-lock.js";
import type { BearerTable } from "../records/table.js";
import type { Mb2cSettings } from "../settings.js";
import { Speaker } from "./speaker.js";

const LEADING = { name: "mb2c-leading", codec: Mb2cLeading } as const;

const CHECK_MS = 250;
/** Time for a caretaker to hear of us and hang up. */
const HAND_OVER_MS = 100;
/** A longer gap means that this process was frozen, and has heard of nobody meanwhile. */
const STALL_MS = 2000;
const LEADER_SILENCE_MS = 3000;

/**
 * Lets one replica at a time speak for our Diameter identity: the one with the lock in Redis.
 *
 * While Redis is away nobody has the lock, yet TMGIs must be refreshed. So the last holder stays on as
 * a caretaker that changes nothing, for as long as it is on NATS, where a new holder would say so.
 */
export class Leadership {
  readonly #context: ServiceContext<unknown>;
  readonly #table: BearerTable;
  readonly #settings: Mb2cSettings;
  readonly #lock: LeaderLock;
  readonly #requests;
  readonly #restarts;
  #speaker: Speaker | undefined;
  #mayStay = false;
  #askedAtMs = 0;
  #other = { reachable: false, heardAtMs: -Infinity };

  constructor(context: ServiceContext<unknown>, table: BearerTable, settings: Mb2cSettings) {
    const { bus, metrics } = context;
    this.#context = context;
    this.#table = table;
    this.#settings = settings;
    this.#lock = new LeaderLock(context, "mb2c");
    const job = context.every("mb2c leadership", CHECK_MS, () => this.#check());
    this.#lock.onChange(() => job.trigger());
    bus.subscribe(LEADING, ({ bootId, reachable }) => {
      if (bootId === context.bootId) return;
      this.#other = { reachable, heardAtMs: performance.now() };
      this.#mayStay = false;
      if (this.#speaker) job.trigger();
    });
    // Added after the lock's own, so it runs first: we have hung up before another can begin.
    context.onStop(async () => {
      await job.close();
      await this.#speaker?.close();
    });

    context.reportDependency("bmsc", () => this.#reachable());
    context.reportProblems(() => this.#problems());
    this.#requests = metrics.counter({
      name: "mb2c_requests_total",
      help: "Requests to the BM-SC, by their Diameter outcome.",
      labels: ["procedure", "result"],
    });
    this.#restarts = metrics.counter({
      name: "bmsc_restarts_total",
      help: "Restarts of the BM-SC that were seen.",
    });
    metrics.gaugeFrom({ name: "mb2c_leader", help: "1 on the replica that speaks MB2-C." }, () =>
      this.#speaker ? 1 : 0,
    );
    metrics.gaugeFrom(
      {
        name: "mb2c_peer_up",
        help: "Whether the speaker's connection to a Diameter peer is open.",
        labels: ["peer"],
      },
      () =>
        (this.#speaker?.link.peers() ?? []).map(
          ({ address, identity }) => [{ peer: address }, identity ? 1 : 0] as const,
        ),
    );
  }

  async #check(): Promise<void> {
    const { bus, bootId, log } = this.#context;
    if (this.#speaker && (this.#speaker.replaced || !this.#maySpeak())) {
      await this.#speaker.close();
      this.#speaker = undefined;
      log.info("stopped speaking MB2-C");
    }
    if (this.#lock.epoch === undefined || !this.#table.trusted) return;
    bus.publish(LEADING, { bootId, reachable: this.#reachable() });
    if (!this.#speaker) await this.#begin();
  }

  async #begin(): Promise<void> {
    const { log } = this.#context;
    const state = await this.#table.change((draft) => {
      // The clock makes it higher than the counter of any table that was lost.
      const kept = draft.mb2c ?? StoredMb2cState.create({ restartCounter: Math.floor(draft.nowMs / 1000) });
      const ours = { ...kept, speaker: randomUUID() };
      draft.fence = { key: this.#lock.key, token: this.#lock.token };
      draft.putMb2c(ours);
      return ours;
    });
    await pause(HAND_OVER_MS);
    if (this.#lock.epoch === undefined) return;
    log.info({ restartCounter: state.restartCounter }, "speaking MB2-C");
    this.#speaker = new Speaker({
      table: this.#table,
      lock: this.#lock,
      settings: this.#settings,
      log,
      state,
      maySpeak: () => this.#maySpeak(),
      onRequest: (procedure, result) => this.#requests.inc({ procedure, result }),
      onRestart: () => this.#restarts.inc(),
    });
  }

  #maySpeak(): boolean {
    const wasAwake = performance.now() - this.#askedAtMs < STALL_MS;
    this.#askedAtMs = performance.now();
    this.#mayStay =
      this.#lock.epoch !== undefined || (this.#mayStay && wasAwake && this.#context.bus.connected);
    return this.#mayStay;
  }

  #reachable(): boolean {
    const link = this.#speaker?.link;
    if (link) return link.outage === undefined && link.peers().some(({ identity }) => identity);
    return this.#other.reachable && performance.now() - this.#other.heardAtMs < LEADER_SILENCE_MS;
  }

  #problems(): ServiceProblem[] {
    if (!this.#speaker) return [];
    const { link } = this.#speaker;
    if (link.outage) return [{ reason: "BMSC_UNAVAILABLE", message: link.outage }];
    const peers = link.peers().filter(({ identity }) => !identity);
    const bearers = this.#table.snapshot.records().filter(({ problem }) => problem);
    return [
      ...peers.map(
        ({ address, problem }) =>
          ({ reason: "DIAMETER_UNAVAILABLE", message: `${address}: ${problem}` }) as const,
      ),
      ...bearers.map(
        ({ spec, problem }) => ({ reason: "MB2C_FAILED", message: `${spec.name}: ${problem}` }) as const,
      ),
    ];
  }
}
