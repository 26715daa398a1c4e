import { type Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { pause } from "../../../lib/platform/backoff.js";
import type { Calls } from "../call/calls.js";
import { trafficView } from "../call/views.js";
import type { EdgeParts } from "../edge-parts.js";
import type { Ownership } from "./ownership.js";
import type { Peers } from "./peers.js";

const POLL_MS = 100;
/** A session that moved away and has been silent this long has surely been redirected, or is idle. */
const QUIET_MS = 2000;

export interface Room {
  sessions: number;
  members: number;
  blocks: number;
}

/** This edge as the cluster sees it: its state, its room, and its drain. */
export class Self {
  readonly #edge: EdgeParts;
  readonly #calls: Calls;
  readonly #ownership: Ownership;
  readonly #peers: Peers;
  readonly #startTime = new Date();
  #drainTime: Date | undefined;

  constructor(edge: EdgeParts, calls: Calls, ownership: Ownership, peers: Peers) {
    this.#edge = edge;
    this.#calls = calls;
    this.#ownership = ownership;
    this.#peers = peers;
  }

  get state(): Edge_State {
    if (this.#drainTime) return Edge_State.DRAINING;
    return this.#edge.membership.fenced ? Edge_State.FENCED : Edge_State.SERVING;
  }

  get yielding(): boolean {
    return this.#drainTime !== undefined && this.#drainTime.getTime() <= Date.now();
  }

  /** By default, for one new session and its first member. */
  hasRoom({ sessions, members, blocks }: Room = { sessions: 1, members: 1, blocks: 2 }): boolean {
    const { settings, ports } = this.#edge;
    const { size, memberCount } = this.#calls;
    return (
      size + sessions <= settings.maxSessions &&
      memberCount + members <= settings.maxMembers &&
      blocks <= ports.freeBlocks
    );
  }

  describe(): Edge {
    const { name, hosts, engine, settings, ports } = this.#edge;
    const calls = this.#calls;
    return {
      name,
      state: this.state,
      address: hosts.client.advertise,
      udpBackend: engine.backend,
      sessionCount: calls.size,
      memberCount: calls.memberCount,
      memberLimit: settings.maxMembers,
      mappingCount: calls.mappings().length,
      usedPortCount: ports.usedPorts,
      freePortCount: ports.freePorts,
      ownedBearers: this.#ownership.owned(),
      traffic: trafficView(calls.traffic()),
      startTime: this.#startTime,
      drainTime: this.#drainTime,
    };
  }

  /** A second drain can bring the deadline forward, not put it off. */
  drain(timeoutMs = this.#edge.settings.drainTimeout): void {
    this.#drainTime = new Date(Math.min(Date.now() + timeoutMs, this.#drainTime?.getTime() ?? Infinity));
    this.announce("is draining");
  }

  resume(): void {
    this.#drainTime = undefined;
    this.announce("takes sessions again");
  }

  announce(summary: string): void {
    const { name, events, membership } = this.#edge;
    membership.beatNow();
    events.publish({ resource: name, summary, detail: { $case: "edgeChanged", value: this.describe() } });
  }

  /** Before a shutdown: waits until nothing depends on this edge, or until no other edge can help. */
  async drainAway(signal: AbortSignal): Promise<void> {
    if (this.#peers.serving().length === 0) return;
    this.drain();
    while (!signal.aborted && this.#peers.serving().length > 0 && this.#isNeeded())
      await pause(POLL_MS, signal);
  }

  #isNeeded(): boolean {
    const nowMs = this.#edge.clock.now();
    const relaying = [...this.#calls.lingering.keys()].some((call) => nowMs - call.lastPacketMs < QUIET_MS);
    return relaying || this.#calls.size + this.#calls.mappings().length + this.#ownership.owned().length > 0;
  }
}
