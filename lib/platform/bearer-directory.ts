import { isDeepStrictEqual } from "node:util";
import { BearerBusServiceService } from "../api/generated/mcxcast/bus/v1/bearer.js";
import type { Bearer } from "../api/generated/mcxcast/v1/bearer.js";
import { BEARERS_CHANGED } from "../api/topics.js";
import type { Bus } from "./bus/bus.js";
import type { Logger } from "./log.js";

export type BearerListener = (previous: Bearer | undefined, current: Bearer | undefined) => void;

export interface BearerDirectoryOptions {
  readonly bus: Bus;
  readonly log: Logger;
  /** How often the bearers are read without a hint. Default: 2 s. */
  readonly refreshMs?: number;
}

const RETRY_MS = 250;
/** An older view comes from a replica that is behind. If no other comes for this long, the newer one is lost. */
const OLDER_VIEW_PATIENCE_MS = 10_000;

/** Another service's view of the bearers. It keeps the last one while `bearer`, NATS or Redis is down. */
export class BearerDirectory {
  readonly #options: BearerDirectoryOptions;
  readonly #listeners = new Set<BearerListener>();
  readonly #unsubscribe: (() => void)[];
  #bearers = new Map<string, Bearer>();
  #all: readonly Bearer[] = [];
  #loaded = false;
  #digest = "";
  #version = 0n;
  #olderSinceMs: number | undefined;
  #reading: Promise<unknown> = Promise.resolve();
  #next: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #failing = false;
  #closed = false;

  constructor(options: BearerDirectoryOptions) {
    this.#options = options;
    const follow = (): void => this.#follow();
    this.#unsubscribe = [options.bus.subscribe(BEARERS_CHANGED, follow), options.bus.onReconnect(follow)];
    follow();
  }

  /** False until the first answer, when having no bearers says nothing yet. */
  get loaded(): boolean {
    return this.#loaded;
  }

  /** The same object until the bearer changes. */
  get(name: string): Bearer | undefined {
    return this.#bearers.get(name);
  }

  all(): readonly Bearer[] {
    return this.#all;
  }

  /** Resolves after a read that starts later than this call. Callers that arrive together share one. */
  refresh(): Promise<void> {
    if (!this.#next) {
      this.#next = this.#reading.then(() => {
        this.#next = undefined;
        return this.#read();
      });
      this.#reading = this.#next.catch(() => undefined);
    }
    return this.#next;
  }

  /** Calls the listener for each bearer that was created, changed or deleted, once the whole view is new. */
  onChange(listener: BearerListener): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    for (const unsubscribe of this.#unsubscribe.splice(0)) unsubscribe();
  }

  #follow(): void {
    const { log, refreshMs = 2000 } = this.#options;
    const again = (failing: boolean): void => {
      this.#failing = failing;
      clearTimeout(this.#timer);
      if (this.#closed) return;
      const isBehind = failing || this.#olderSinceMs !== undefined;
      this.#timer = setTimeout(() => this.#follow(), isBehind ? Math.min(RETRY_MS, refreshMs) : refreshMs);
    };
    this.refresh().then(
      () => again(false),
      (err: unknown) => {
        if (this.#loaded && !this.#failing && !this.#closed)
          log.warn({ err }, "keeping the last view of the bearers");
        again(true);
      },
    );
  }

  async #read(): Promise<void> {
    if (this.#closed) return;
    const client = this.#options.bus.client(BearerBusServiceService);
    const { bearers, digest, unchanged, version } = await client.readBearers({ knownDigest: this.#digest });
    if (!unchanged && version < this.#version) {
      this.#olderSinceMs ??= performance.now();
      if (performance.now() - this.#olderSinceMs < OLDER_VIEW_PATIENCE_MS) return;
    }
    this.#olderSinceMs = undefined;
    this.#version = version;
    this.#digest = digest;
    this.#loaded = true;
    if (!unchanged && !this.#closed) this.#adopt(bearers);
  }

  #adopt(bearers: readonly Bearer[]): void {
    const before = this.#bearers;
    this.#all = bearers.map((bearer) => {
      const known = before.get(bearer.name);
      const isSame = bearer.etag ? known?.etag === bearer.etag : isDeepStrictEqual(known, bearer);
      return known && isSame ? known : bearer;
    });
    this.#bearers = new Map(this.#all.map((bearer) => [bearer.name, bearer]));
    for (const name of new Set([...before.keys(), ...this.#bearers.keys()])) {
      if (before.get(name) === this.#bearers.get(name)) continue;
      for (const listener of [...this.#listeners]) {
        try {
          listener(before.get(name), this.#bearers.get(name));
        } catch (err) {
          this.#options.log.error({ err, bearer: name }, "a listener to the bearers failed");
        }
      }
    }
  }
}
