import { SecurityBusServiceService } from "../../api/generated/mcxcast/bus/v1/security.js";
import { KEY_CHANGED } from "../../api/topics.js";
import { MbmsError } from "../../protocol/errors.js";
import type { ServiceKind } from "../../protocol/service-kind.js";
import type { Bus, BusClient } from "../bus/bus.js";
import type { Secret } from "../config/secret.js";
import { type Job, startJob } from "../job.js";
import { Listeners } from "../listeners.js";
import type { Logger } from "../log.js";
import { HeldKey, isMulticastPurpose, multicastSlot } from "./held-key.js";
import type { HeldVersion, IndexSource, MulticastKey } from "./held-version.js";
import { inBatches } from "./in-batches.js";
import { LegKey, type LegPurpose } from "./leg-key.js";
import { Sealer } from "./sealer.js";

export interface KeyringOptions {
  readonly bus: Bus;
  /** Without it there are no keys, and so no protected legs or bearers. */
  readonly transportSecret: Secret | undefined;
  readonly log: Logger;
  /** How many indexes to reserve at a time. */
  readonly blockSizes?: { readonly unicast: number; readonly multicast: number };
}

const BLOCK_SIZES = { unicast: 2 ** 16, multicast: 2 ** 20 };
const TICK_MS = 250;
const REREAD_MS = 5000;
const NAMES_PER_READ = 500;
const RESERVATIONS_AT_ONCE = 16;

/** Long enough for `security` to give up on a frozen Redis and answer without it. */
const CALL = { timeoutMs: 3000 };

/** An SPK serves call after call; keeping it spares a block of its indexes each time. */
const IDLE_SPK_MS = 3_600_000;

/**
 * The keys of an edge. What the packet path calls is synchronous and local. All else happens in the
 * background, and no failure of it takes a key away: only a revocation, a deletion or an expiry does.
 */
export class Keyring {
  readonly #security: BusClient<typeof SecurityBusServiceService>;
  readonly #sealer: Sealer | undefined;
  readonly #source: IndexSource;
  readonly #keys = new Map<string, HeldKey>();
  readonly #slots = new Map<string, HeldKey>();
  readonly #senders = new WeakMap<HeldKey, HeldVersion | undefined>();
  readonly #listeners: Listeners;
  readonly #hinted = new Set<string>();
  /** Held already when a session was restored. Renewed once a tick, so that a takeover costs one block. */
  readonly #restored = new Set<HeldKey>();
  readonly #stops: (() => void)[] = [];
  readonly #jobs: Record<"read" | "reserve" | "clock", Job> | undefined;
  #multicastHinted = false;
  #rereadAtMs = 0;

  constructor({ bus, transportSecret, log, blockSizes = BLOCK_SIZES }: KeyringOptions) {
    this.#security = bus.client(SecurityBusServiceService);
    this.#sealer = transportSecret && new Sealer(transportSecret, "transport");
    this.#listeners = new Listeners("key change", log);
    this.#source = {
      reserve: ({ name, keyId, purpose }, floor) => {
        const count = isMulticastPurpose(purpose) ? blockSizes.multicast : blockSizes.unicast;
        return this.#security.reserveIndexes({ name, keyId, count, floor }, CALL);
      },
      runningLow: () => setImmediate(() => this.#jobs?.reserve.trigger()),
    };
    if (!this.#sealer) return;

    // Apart, so that a call that hangs in one delays none of the others.
    const every = (name: string, run: () => Promise<void> | void): Job =>
      startJob({ name, intervalMs: TICK_MS, log, run });
    const jobs = {
      read: every("read keys", () => this.#follow()),
      reserve: every("reserve SRTCP indexes", () => this.#topUp([...this.#keys.values()])),
      clock: every("age keys", () => this.#age()),
    };
    this.#jobs = jobs;
    this.#stops.push(
      bus.subscribe(KEY_CHANGED, ({ name, multicast }) => {
        if (this.#keys.has(name)) this.#hinted.add(name);
        else if (multicast) this.#multicastHinted = true;
        else return;
        jobs.read.trigger();
      }),
      bus.onReconnect(() => {
        this.#rereadAtMs = 0;
        jobs.read.trigger();
      }),
    );
  }

  /** A key for one leg, ready to send. */
  async retain(name: string, purpose: LegPurpose): Promise<LegKey> {
    const key = this.#hold(name);
    const leg = this.#attach(key, purpose);
    try {
      if (key.purpose !== purpose || key.versions.length === 0) await this.#read([name], false);
      if (!key.purpose) throw new MbmsError("KEY_NOT_FOUND", `there is no key ${JSON.stringify(name)}`);
      if (key.purpose !== purpose) {
        const [is, needs] = [key.purpose.toUpperCase(), purpose.toUpperCase()];
        throw new MbmsError("KEY_INVALID", `${name} has the purpose ${is}, but this leg needs ${needs}`);
      }
      if (key.versions.length === 0) throw new MbmsError("KEY_REFUSED", `${name} is revoked`);
      if (!key.sender(Date.now())) await this.#topUp([key]);
      return leg;
    } catch (error) {
      leg.release();
      throw error;
    }
  }

  /** For a leg that is restored or taken over. It drops packets until its key is here. */
  retainLater(name: string, purpose: LegPurpose): LegKey {
    const key = this.#hold(name);
    if (key.purpose) {
      // The peer may have seen higher indexes from the leg's last edge.
      this.#restored.add(key);
    } else {
      this.#hinted.add(name);
      setImmediate(() => this.#jobs?.read.trigger());
    }
    return this.#attach(key, purpose);
  }

  /** The MSCCK of the bearer that carries a general purpose subchannel. */
  subchannelControlKey(bearer: string): MulticastKey | undefined {
    return this.#slots.get(multicastSlot("mscck", "mcvideo", bearer))?.sender(Date.now());
  }

  /**
   * The key of a group's control on a bearer (TS 24.581 §13.1). A group whose own key is revoked has
   * none: the default MuSiK would open its control to everyone else.
   */
  groupSignallingKey(service: ServiceKind, group: string): MulticastKey | undefined {
    const key =
      this.#slots.get(multicastSlot("musik", service, group)) ??
      this.#slots.get(multicastSlot("mkfc", service, group)) ??
      this.#slots.get(multicastSlot("musik", service, ""));
    return key?.sender(Date.now());
  }

  /** Called when a multicast key came, went or changed, or another version of it is now in force. */
  onChange(listener: () => void): () => void {
    return this.#listeners.add(listener);
  }

  /** Moves every key to indexes above any that a successor used, as soon as they arrive. */
  discardIndexes(): void {
    for (const key of this.#keys.values()) renew(key);
    this.#jobs?.reserve.trigger();
  }

  /**
   * The same for an edge that gains a bearer, whose handsets have seen its last owner's indexes.
   * Resolves once the new ones are in use. After a rejection it goes on trying by itself.
   */
  async refreshMulticastIndexes(bearer?: string): Promise<void> {
    const own = bearer === undefined ? undefined : this.#slots.get(multicastSlot("mscck", "mcvideo", bearer));
    const keys = [...this.#slots.values()].filter(
      (key) => bearer === undefined || key.purpose !== "mscck" || key === own,
    );
    for (const key of keys) renew(key);
    await this.#topUp(keys);
  }

  async close(): Promise<void> {
    for (const stop of this.#stops.splice(0)) stop();
    await Promise.all(Object.values(this.#jobs ?? {}).map((job) => job.close()));
  }

  #hold(name: string): HeldKey {
    const key = this.#keys.get(name) ?? new HeldKey(name);
    this.#keys.set(name, key);
    return key;
  }

  #attach(key: HeldKey, purpose: LegPurpose): LegKey {
    key.users++;
    return new LegKey(key, purpose, () => {
      key.users--;
      key.releasedAtMs = Date.now();
      this.#dropIfIdle(key, key.releasedAtMs);
    });
  }

  #dropIfIdle(key: HeldKey, nowMs: number): void {
    if (key.users > 0 || key.slot !== undefined) return;
    const lingers = key.purpose === "spk" && nowMs - key.releasedAtMs < IDLE_SPK_MS;
    if (!lingers) this.#keys.delete(key.name);
  }

  async #follow(): Promise<void> {
    const everything = performance.now() >= this.#rereadAtMs;
    const names = everything ? [...this.#keys.keys()] : [...this.#hinted];
    const multicast = everything || this.#multicastHinted;
    if (everything) this.#rereadAtMs = performance.now() + REREAD_MS;
    this.#hinted.clear();
    this.#multicastHinted = false;
    try {
      if (multicast) await this.#read([], true);
      while (names.length > 0) await this.#read(names.splice(0, NAMES_PER_READ), false);
    } catch (error) {
      this.#rereadAtMs = 0;
      throw error;
    } finally {
      this.#jobs?.reserve.trigger();
    }
  }

  async #read(names: string[], allMulticast: boolean): Promise<void> {
    const sealer = this.#sealer;
    if (!sealer) throw new MbmsError("KEYS_REFUSED", "this edge takes no keys: set cluster.transportSecret");
    const answer = await this.#security.readKeys({ names, allMulticast, withSecrets: true }, CALL);

    let slotsChanged = false;
    try {
      for (const { name, revision } of answer.deleted) {
        const key = this.#keys.get(name);
        const hadSlot = key?.slot !== undefined;
        if (key?.delete(revision) && hadSlot) slotsChanged = true;
      }
      for (const sealed of answer.keys) {
        const key = allMulticast ? this.#hold(sealed.name) : this.#keys.get(sealed.name);
        const hadSlot = key?.slot !== undefined;
        if (key?.update(sealed, sealer, this.#source) && (hadSlot || key.slot)) slotsChanged = true;
      }
    } finally {
      if (slotsChanged) this.#publish();
    }
    // Thrown only at a caller that waits for the key; a failed sweep would be repeated at every tick.
    const [unreadable] = answer.unreadable;
    if (unreadable !== undefined && names.length === 1 && !this.#keys.get(unreadable)?.purpose) {
      throw new MbmsError(
        "KEYS_REFUSED",
        `security cannot decrypt ${unreadable}: check its keyEncryptionKey`,
      );
    }
  }

  async #topUp(keys: readonly HeldKey[]): Promise<void> {
    const wanting = keys.flatMap((key) => key.versions.filter((version) => version.wantsIndexes));
    if (wanting.length === 0) return;
    try {
      await inBatches(wanting, RESERVATIONS_AT_ONCE, (version) => version.topUp());
    } finally {
      if (keys.some(({ slot }) => slot !== undefined)) this.#noteSenders();
    }
  }

  #age(): void {
    for (const key of this.#restored) renew(key);
    if (this.#restored.size > 0) this.#jobs?.reserve.trigger();
    this.#restored.clear();

    const nowMs = Date.now();
    for (const key of this.#keys.values()) {
      key.dropExpired(nowMs);
      this.#dropIfIdle(key, nowMs);
    }
    this.#noteSenders();
  }

  /** Tells the listeners if a multicast key now sends under another version than when last looked at. */
  #noteSenders(): void {
    const nowMs = Date.now();
    let changed = false;
    for (const key of this.#slots.values()) {
      const sender = key.sender(nowMs);
      changed ||= sender !== this.#senders.get(key);
      this.#senders.set(key, sender);
    }
    if (changed) this.#listeners.notify();
  }

  #publish(): void {
    this.#slots.clear();
    for (const key of this.#keys.values()) {
      if (key.slot === undefined) continue;
      // Two can claim a slot when one was made while the stores had lost the other.
      if (key.revision > (this.#slots.get(key.slot)?.revision ?? 0n)) this.#slots.set(key.slot, key);
    }
    this.#listeners.notify();
  }
}

function renew(key: HeldKey): void {
  for (const version of key.versions) version.renew();
}
