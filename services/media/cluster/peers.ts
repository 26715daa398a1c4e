import { type Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { EDGE_ALIVE } from "../../../lib/api/topics.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { Settings } from "../settings.js";
import type { ClusterView } from "./heartbeat.js";

export interface Peer {
  readonly id: string;
  /** As it last described itself. */
  edge: Edge;
  /** When it was last heard on NATS or seen to beat on Redis. */
  aliveMs: number;
  /** Whether Redis knows of it. If not, Redis has lost its sessions. */
  stored: boolean;
  yielding: boolean;
  lost: boolean;
}

/** A beacon is newer than the last heartbeat's record, while beacons arrive. */
const BEACON_FRESH_MS = 1000;

/** The other edges. One is lost only when an edge that has had both Redis and NATS hears it on neither. */
export class Peers {
  readonly #context: ServiceContext<Settings>;
  readonly #peers = new Map<string, Peer>();
  readonly #beaconsMs = new WeakMap<Peer, number>();
  /** Since when this edge would have heard a peer that spoke. */
  #attentiveSinceMs = Infinity;

  constructor(context: ServiceContext<Settings>, onOwnersChanged: () => void) {
    const { bus, store, instanceId } = context;
    this.#context = context;
    bus.onDisconnect(() => this.distrust());
    store.onDisconnect(() => this.distrust());
    store.onDataLoss(() => this.distrust());
    bus.subscribe(EDGE_ALIVE, ({ edge, stopped }) => {
      const id = edge?.name.slice("edges/".length);
      if (!edge || !id || id === instanceId) return;
      const owned = this.#peers.get(id)?.edge.ownedBearers.length ?? 0;
      const peer = this.#peer(id, edge);
      Object.assign(peer, { edge, aliveMs: performance.now(), lost: false });
      this.#beaconsMs.set(peer, peer.aliveMs);
      if (stopped) this.#peers.delete(id);
      if (stopped || edge.ownedBearers.length < owned) onOwnersChanged();
    });
  }

  /** Whether this edge has had Redis and NATS for long enough that every live edge has written back. */
  get settled(): boolean {
    return performance.now() - this.#attentiveSinceMs >= this.#context.settings.lostAfter;
  }

  all(): Peer[] {
    return [...this.#peers.values()];
  }

  live(): Peer[] {
    return this.all().filter(({ lost }) => !lost);
  }

  serving(): Peer[] {
    return this.live().filter(({ edge }) => edge.state === Edge_State.SERVING);
  }

  ownerOf(bearer: string): string | undefined {
    const claimants = this.live().filter(({ edge }) => edge.ownedBearers.includes(bearer));
    return claimants.sort((a, b) => b.aliveMs - a.aliveMs)[0]?.id;
  }

  forget(id: string): void {
    this.#peers.delete(id);
  }

  distrust(): void {
    this.#attentiveSinceMs = Infinity;
  }

  update({ edges }: ClusterView): void {
    const { bus, instanceId, settings } = this.#context;
    const nowMs = performance.now();
    this.#attentiveSinceMs = bus.connected ? Math.min(this.#attentiveSinceMs, nowMs) : Infinity;
    for (const [id, { edge, silentMs, yielding }] of edges) {
      if (id === instanceId) continue;
      const peer = this.#peer(id, edge);
      if (nowMs - (this.#beaconsMs.get(peer) ?? -Infinity) > BEACON_FRESH_MS) peer.edge = edge;
      Object.assign(peer, { aliveMs: Math.max(peer.aliveMs, nowMs - silentMs), yielding });
    }
    for (const peer of this.#peers.values()) {
      peer.stored = edges.has(peer.id);
      peer.lost = nowMs - peer.aliveMs >= settings.lostAfter && (peer.lost || this.settled);
    }
  }

  #peer(id: string, edge: Edge): Peer {
    const peer = this.#peers.get(id) ?? {
      id,
      edge,
      aliveMs: -Infinity,
      stored: false,
      yielding: false,
      lost: false,
    };
    this.#peers.set(id, peer);
    return peer;
  }
}
