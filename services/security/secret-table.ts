import { randomUUID } from "node:crypto";
import { StoredSecret } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import { backoffMs, pause } from "../../lib/platform/backoff.js";
import type { Logger } from "../../lib/platform/log.js";
import { recordFormat } from "../../lib/platform/store/record.js";
import { asBuffer, asList, asNumber, asText } from "../../lib/platform/store/reply.js";
import type { Store } from "../../lib/platform/store/store.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { PURGE, READ_CHANGES, SECRET_TABLES, WRITE, WRITE_BACK } from "./secret-scripts.js";
import { sharedRun } from "./shared-run.js";

export const SECRET_FORMAT = recordFormat("secret", 1, StoredSecret);

export interface Change {
  /** Nothing deletes the record. */
  readonly content: StoredSecret["content"];
  /** Whether the change rests on what other records hold. Such changes happen one at a time. */
  readonly guarded?: boolean;
}

const PAGE_SIZE = 500;
const WRITE_ATTEMPTS = 30;

/**
 * Every stored secret, in memory and in Redis. A record only ever gives way to a higher revision, and a
 * deletion leaves a tombstone, so any copy can be merged into any other after a loss.
 */
export class SecretTable {
  /** Brings memory up to date with Redis, and Redis with whatever only memory has. */
  readonly catchUp = sharedRun(() => this.#catchUp());

  readonly #store: Store;
  readonly #log: Logger;
  readonly #redisKeys: string[];
  readonly #live = new Map<string, StoredSecret>();
  readonly #tombstones = new Map<string, StoredSecret>();
  readonly #unwritten = new Set<string>();
  readonly #listeners: ((record: StoredSecret) => void)[] = [];
  #generation = "";
  #cursor = 0;
  #guard = 0;
  #lost = false;
  #hasReadAny = false;

  constructor(store: Store, log: Logger) {
    this.#store = store;
    this.#log = log;
    this.#redisKeys = SECRET_TABLES.map((table) => store.key("secrets", table));
    store.onDataLoss(() => {
      this.#lost = true;
    });
  }

  get live(): ReadonlyMap<string, StoredSecret> {
    return this.#live;
  }

  /** Whether Redis has given this process any record. If not, it may have lost them all. */
  get hasReadAny(): boolean {
    return this.#hasReadAny;
  }

  /** The record or its tombstone. */
  get(name: string): StoredSecret | undefined {
    return this.#live.get(name) ?? this.#tombstones.get(name);
  }

  names(): string[] {
    return [...this.#live.keys(), ...this.#tombstones.keys()];
  }

  onChange(listener: (record: StoredSecret) => void): void {
    this.#listeners.push(listener);
  }

  /**
   * Stores what `decide` makes of the latest record, asking again if another writer came between.
   * Returns the new record, or nothing if `decide` left it alone.
   */
  async change(
    name: string,
    decide: (current: StoredSecret | undefined) => Change | undefined,
  ): Promise<StoredSecret | undefined> {
    for (let attempt = 0; attempt < WRITE_ATTEMPTS; attempt++) {
      await this.catchUp();
      const change = decide(this.#live.get(name));
      if (!change) return undefined;

      const read = this.get(name)?.revision ?? 0n;
      const now = BigInt(Date.now());
      const record = { name, revision: now > read ? now : read + 1n, content: change.content };
      const guard = change.guarded ? this.#guard : "";
      const args = [
        this.#generation,
        guard,
        name,
        `${read}`,
        `${record.revision}`,
        SECRET_FORMAT.encode(record),
      ];
      if (asNumber(await this.#store.run(WRITE, this.#redisKeys, args)) === 1) {
        this.#apply(record);
        return record;
      }
      await pause(backoffMs(attempt, { initialMs: 2, maxMs: 200 }));
    }
    throw new MbmsError("KEY_CONFLICT", `too many other changes came between reading and writing ${name}`);
  }

  /** Takes in a record from elsewhere, if it is newer. The next `catchUp` gives it to Redis. */
  merge(record: StoredSecret): void {
    if (this.#apply(record)) this.#unwritten.add(record.name);
  }

  /** The tombstones from before `timeMs`, and the oldest of any beyond `keep`. */
  staleTombstones(timeMs: number, keep: number): StoredSecret[] {
    const excess = this.#tombstones.size - keep;
    return [...this.#tombstones.values()].filter(
      ({ revision }, place) => revision < timeMs || place < excess,
    );
  }

  async purge(tombstone: StoredSecret): Promise<void> {
    await this.#store.run(PURGE, this.#redisKeys, [tombstone.name, `${tombstone.revision}`]);
    if (this.#tombstones.get(tombstone.name) === tombstone) this.#tombstones.delete(tombstone.name);
  }

  async #catchUp(): Promise<void> {
    if (this.#lost) this.#generation = "";
    this.#lost = false;
    for (let more = true; more; ) {
      const args = [randomUUID(), this.#generation, this.#cursor, PAGE_SIZE];
      const reply = asList(await this.#store.run(READ_CHANGES, this.#redisKeys, args));
      const [generation = null, restarted = null, cursor = null, guard = null, page = null] = reply;
      if (asNumber(restarted) === 1) for (const name of this.names()) this.#unwritten.add(name);
      const records = asList(page);
      for (const bytes of records) this.#read(asBuffer(bytes));
      this.#generation = asText(generation);
      this.#cursor = asNumber(cursor);
      more = records.length === PAGE_SIZE;
      if (!more) this.#guard = asNumber(guard);
    }
    await this.#writeBack();
  }

  #read(bytes: Buffer): void {
    this.#hasReadAny = true;
    const record = decodeSecret(bytes, this.#log);
    if (!record) return;
    this.#apply(record);
    if (this.get(record.name)?.revision === record.revision) this.#unwritten.delete(record.name);
  }

  async #writeBack(): Promise<void> {
    const names = [...this.#unwritten];
    let written = 0;
    while (names.length > 0) {
      const batch = names.splice(0, PAGE_SIZE).map((name) => ({ name, record: this.get(name) }));
      const args = batch.flatMap(({ name, record }) =>
        record ? [name, `${record.revision}`, SECRET_FORMAT.encode(record)] : [],
      );
      written += asNumber(await this.#store.run(WRITE_BACK, this.#redisKeys, args));
      for (const { name, record } of batch) if (this.get(name) === record) this.#unwritten.delete(name);
    }
    if (written > 0) this.#log.warn({ records: written }, "wrote back keys that Redis had lost");
  }

  #apply(record: StoredSecret): boolean {
    if (record.revision <= (this.get(record.name)?.revision ?? 0n)) return false;
    this.#live.delete(record.name);
    this.#tombstones.delete(record.name);
    (record.content ? this.#live : this.#tombstones).set(record.name, record);
    for (const listener of this.#listeners) listener(record);
    return true;
  }
}

/** A record that is damaged, or from a later release, is left where it is and costs only itself. */
export function decodeSecret(bytes: Buffer, log: Logger): StoredSecret | undefined {
  try {
    return SECRET_FORMAT.decode(bytes);
  } catch (error) {
    log.error({ err: error }, "skipped a stored key that cannot be read");
    return undefined;
  }
}
