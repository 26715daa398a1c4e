import { type Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { EDGE_ALIVE } from "../../../lib/api/topics.js";
import type { Job } from "../../../lib/platform/job.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Clock } from "../plane/clock.js";
import type { Settings } from "../settings.js";
import { type ClusterView, forgetEdge, sendBeat } from "./heartbeat.js";
import type { Ownership } from "./ownership.js";
import type { Peers } from "./peers.js";

export const BEAT_MS = 400;

export interface Local {
  /** This edge as it is now. */
  describe(): Edge;
  /** Whether other edges may take its sessions. */
  yielding(): boolean;
  /** Runs after each heartbeat, before a fenced edge is let loose. */
  viewed(view: ClusterView): void;
  /** Another process has this edge's ID. */
  superseded(): void;
}

/** This edge's heartbeat, on Redis and on NATS, and whether the cluster has confirmed it. */
export class Membership {
  /** True from its start, and from a freeze, until a heartbeat has told it what is still its own. */
  fenced = true;
  /** When this edge's previous process was last alive. */
  previousBeatMs = -Infinity;
  superseded = false;
  readonly #context: ServiceContext<Settings>;
  readonly #clock: Clock;
  readonly #peers: Peers;
  readonly #ownership: Ownership;
  #job: Job | undefined;
  #local: Local | undefined;
  #fences = 0;
  #first = true;
  #evicted: readonly string[] = [];

  constructor(context: ServiceContext<Settings>, clock: Clock, peers: Peers, ownership: Ownership) {
    this.#clock = clock;
    this.#context = context;
    this.#peers = peers;
    this.#ownership = ownership;
  }

  start(local: Local): void {
    const { bus, store } = this.#context;
    this.#local = local;
    this.#job = this.#context.every("heartbeat", BEAT_MS, () => this.#beat(local));
    // Apart from the heartbeat, which a frozen Redis holds up.
    this.#context.every("beacon", BEAT_MS, () => this.#announce());
    store.onReconnect(() => this.beatNow());
    bus.onReconnect(() => this.#announce());
  }

  beatNow(): void {
    this.#job?.trigger();
  }

  owns(bearer: string): boolean {
    // A request that waited in a socket through a freeze must find the edge fenced.
    this.#clock.now();
    return !this.fenced && this.#ownership.speaksOn(bearer);
  }

  /** The other edge that owns a bearer. */
  ownerOf(bearer: string): string | undefined {
    return this.#peers.ownerOf(bearer);
  }

  fence(): void {
    this.fenced = true;
    this.#fences++;
    this.#ownership.forget();
    this.#peers.distrust();
    this.beatNow();
  }

  /** Leaves the cluster, unless sessions are stored under this edge: those wait for its restart. */
  async leave(): Promise<void> {
    const { bus, store, instanceId } = this.#context;
    await this.#job?.close();
    if (this.superseded || !(await forgetEdge(store, instanceId).catch(() => false))) return;
    bus.publish(EDGE_ALIVE, { edge: this.#local?.describe(), stopped: true });
  }

  #announce(): void {
    if (!this.superseded)
      this.#context.bus.publish(EDGE_ALIVE, { edge: this.#local?.describe(), stopped: false });
  }

  async #beat(local: Local): Promise<void> {
    const { store, instanceId: edgeId, bootId, settings } = this.#context;
    if (this.superseded) return;
    const edge = local.describe();
    const fences = this.#fences;
    const wishes = this.#ownership.wishes(edge.state === Edge_State.DRAINING);
    const beat = { edgeId, bootId, edge, ...wishes, first: this.#first, evicted: this.#evicted };
    let view: ClusterView;
    try {
      view = await sendBeat(store, { ...beat, yielding: local.yielding(), lostAfterMs: settings.lostAfter });
    } catch (error) {
      this.#peers.distrust();
      this.#evicted = [];
      if (error instanceof MbmsError && error.reason === "EDGE_ID_IN_USE") {
        this.superseded = true;
        local.superseded();
      }
      throw error;
    }
    if (this.#first) this.previousBeatMs = performance.now() - view.ownSilenceMs;
    this.#first = false;
    this.#evicted = [];
    // An answer that waited in the socket through a freeze confirms nothing.
    this.#clock.now();
    if (fences !== this.#fences) return;

    this.#evicted = view.taken;
    this.#peers.update(view);
    local.viewed(view);
    this.fenced = false;
    const changed = this.#ownership.update(view);
    if (changed || edge.state !== local.describe().state) this.#announce();
    if (this.#ownership.wishes(edge.state === Edge_State.DRAINING).want.length > wishes.want.length)
      this.beatNow();
  }
}
