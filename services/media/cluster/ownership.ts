import type { BearerDirectory } from "../../../lib/platform/bearer-directory.js";
import type { Keyring } from "../../../lib/platform/keyring/index.js";
import type { Beat, ClusterView } from "./heartbeat.js";
import type { Peers } from "./peers.js";

/** How long a bearer is left to the edge whose turn it is. */
const COURTESY_MS = 1000;

interface Title {
  readonly epoch: number;
  /** False until this edge has SRTCP indexes above its predecessor's. */
  ready: boolean;
}

/** Which general purpose subchannels this edge sends on. Edges take free ones in turn, fewest first. */
export class Ownership {
  readonly #edgeId: string;
  readonly #bearers: BearerDirectory;
  readonly #keyring: Keyring;
  readonly #peers: Peers;
  readonly #titles = new Map<string, Title>();
  #freeSinceMs = new Map<string, number>();
  /** Given up here, and perhaps not yet in Redis. */
  #released: string[] = [];
  #draining = false;

  constructor(edgeId: string, bearers: BearerDirectory, keyring: Keyring, peers: Peers) {
    this.#edgeId = edgeId;
    this.#bearers = bearers;
    this.#keyring = keyring;
    this.#peers = peers;
  }

  owned(): string[] {
    return [...this.#titles.keys()].sort();
  }

  speaksOn(bearer: string): boolean {
    return this.#titles.get(bearer)?.ready ?? false;
  }

  forget(): void {
    this.#titles.clear();
  }

  /** What to ask of the next heartbeat. A bearer that it releases is silent from now on. */
  wishes(draining: boolean): Pick<Beat, "hold" | "want" | "release"> {
    this.#draining = draining;
    for (const bearer of this.#titles.keys()) {
      if (this.#mayKeep(bearer)) continue;
      this.#titles.delete(bearer);
      this.#released.push(bearer);
    }
    const hold = Object.fromEntries([...this.#titles].map(([bearer, { epoch }]) => [bearer, epoch]));
    return { hold, want: this.#wanted(), release: this.#released };
  }

  /** Takes what Redis says as the truth, and returns whether anything changed. */
  update({ owners }: ClusterView): boolean {
    const before = this.owned().join();
    const mine = new Map([...owners].filter(([, { edgeId }]) => edgeId === this.#edgeId));
    this.#released = [...mine.keys()].filter((bearer) => !this.#mayKeep(bearer));
    for (const [bearer, title] of this.#titles) {
      if (mine.get(bearer)?.epoch !== title.epoch) this.#titles.delete(bearer);
    }
    for (const [bearer, { epoch }] of mine) {
      if (this.#titles.has(bearer) || !this.#mayKeep(bearer)) continue;
      const title = { epoch, ready: this.#bearers.get(bearer)?.secure === false };
      this.#titles.set(bearer, title);
      if (title.ready) continue;
      // Without `security`, older indexes are still unused ones, and the keyring goes on asking.
      void Promise.allSettled([this.#keyring.refreshMulticastIndexes(bearer)]).then(
        () => (title.ready = true),
      );
    }
    return this.owned().join() !== before;
  }

  #mayKeep(bearer: string): boolean {
    const exists = !this.#bearers.loaded || this.#bearers.get(bearer) !== undefined;
    return exists && !(this.#draining && this.#peers.serving().length > 0);
  }

  #wanted(): string[] {
    const nowMs = performance.now();
    const free = this.#bearers
      .all()
      .filter(({ name, generalPurposeSubchannel }) => generalPurposeSubchannel && !this.#titles.has(name))
      .map(({ name }) => name)
      .filter((name) => this.#mayKeep(name) && !this.#peers.ownerOf(name))
      .sort();
    this.#freeSinceMs = new Map(free.map((name) => [name, this.#freeSinceMs.get(name) ?? nowMs]));

    const me = { id: this.#edgeId, count: this.#titles.size };
    const takers = [
      me,
      ...this.#peers.serving().map(({ id, edge }) => ({ id, count: edge.ownedBearers.length })),
    ];
    return free.filter((name) => {
      const [next = me] = takers.sort((a, b) => a.count - b.count || (a.id < b.id ? -1 : 1));
      next.count++;
      return next === me || nowMs - (this.#freeSinceMs.get(name) ?? nowMs) >= COURTESY_MS;
    });
  }
}
