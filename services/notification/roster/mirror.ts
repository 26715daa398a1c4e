import { randomInt, randomUUID } from "node:crypto";
import { withDeadline } from "../../../lib/platform/deadline.js";
import type { RecordFormat } from "../../../lib/platform/store/record.js";
import { asBuffer, asList, asNumber, asText } from "../../../lib/platform/store/reply.js";
import type { Store } from "../../../lib/platform/store/store.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { GRAVE_MS, READ, VERSION_DIGITS, WRITE } from "./mirror-scripts.js";

/** `check` only demands that the record be unchanged. A write without a value deletes. */
export interface Write<T> {
  readonly key: string;
  readonly value?: T | undefined;
  readonly check?: boolean;
}

interface Row<T> {
  readonly version: number;
  readonly value: T | undefined;
}

export interface MirrorListener<T> {
  changed(key: string, previous: T | undefined, current: T | undefined): void;
  unreadable(key: string, error: unknown): void;
  /** Redis lost data, and this replica has written back the records that it had. */
  restored(count: number, lostGeneration: string): Promise<void>;
}

const PAGE = 500;
const PATIENCE_MS = 200;
const MAX_ATTEMPTS = 20;

/**
 * A table in Redis of which each replica keeps a whole copy. Reads come from memory and so outlive
 * Redis. When Redis loses data, replicas write their copies back, and the newest version wins.
 */
export class Mirror<T> {
  readonly #store: Store;
  readonly #format: RecordFormat<T>;
  readonly #listener: MirrorListener<T>;
  readonly #keys: string[];
  readonly #rows = new Map<string, Row<T>>();
  readonly #unsaved = new Set<string>();
  #generation = "";
  #position = 0;
  #lossCount = 0;
  #loaded = false;
  #failing = false;
  #running: Promise<void> = Promise.resolve();
  #queued: Promise<void> | undefined;

  constructor(store: Store, format: RecordFormat<T>, listener: MirrorListener<T>) {
    this.#store = store;
    this.#format = format;
    this.#listener = listener;
    this.#keys = ["meta", "records", "log", "graves"].map((part) => store.key("notification", part));
    store.onDataLoss(() => void this.#lossCount++);
  }

  get loaded(): boolean {
    return this.#loaded;
  }

  /** Changes when Redis comes back empty. */
  get generation(): string {
    return this.#generation;
  }

  get(key: string): T | undefined {
    return this.#rows.get(key)?.value;
  }

  /** When the record was last written. */
  writtenAtMs(key: string): number {
    return (this.#rows.get(key)?.version ?? 0) / 1000;
  }

  /** Takes in every write that ended before this call. Callers that arrive together share one read. */
  sync(): Promise<void> {
    this.#queued ??= this.#running.then(() => {
      this.#queued = undefined;
      const run = this.#catchUp();
      this.#running = run.then(
        () => void (this.#failing = false),
        () => void (this.#failing = true),
      );
      return run;
    });
    return this.#queued;
  }

  /** Like `sync`, but settles for memory when Redis is slow or down. Returns whether it is current. */
  freshen(patienceMs = PATIENCE_MS): Promise<boolean> {
    return this.#failing ? Promise.resolve(false) : inTime(this.sync(), patienceMs);
  }

  /**
   * Writes what `decide` returns, all or nothing, if none of those records changed since it looked.
   * Otherwise `decide` runs again on newer records.
   */
  async transact(decide: () => readonly Write<T>[]): Promise<void> {
    await this.sync();
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const writes = decide();
      if (writes.length === 0) return;
      const written = await this.#write(
        writes.flatMap(({ key, value, check }) => {
          const row = this.#rows.get(key);
          return [check ? "check" : "swap", key, row?.value ? row.version : 0, this.#encode(value)];
        }),
      );
      await this.sync();
      if (written) return;
    }
    throw new MbmsError("RECORD_CONFLICT", "the record keeps changing; try again");
  }

  /**
   * Records a fact whatever was there. It holds here at once, and is saved later if Redis is away. Its
   * version is drawn now, so a write that a frozen Redis runs late cannot undo a later one.
   */
  async put(key: string, value: T | undefined): Promise<void> {
    const known = this.#rows.get(key)?.version ?? 0;
    this.#apply(key, { version: Math.max(known + 1, Date.now() * 1000 + randomInt(1000)), value });
    this.#unsaved.add(key);
    if (!this.#failing) await inTime(this.#merge([key], this.#generation));
  }

  /** Frees the memory of deletions that no replica can need any more. */
  forgetGraves(): void {
    const limitUs = (Date.now() - GRAVE_MS) * 1000;
    for (const [key, { version, value }] of this.#rows) {
      if (value === undefined && version < limitUs && !this.#unsaved.has(key)) this.#rows.delete(key);
    }
  }

  async #catchUp(): Promise<void> {
    let page = await this.#read(this.#position);
    const lossCount = this.#lossCount;
    if (this.#loaded && (page.generation !== this.#generation || lossCount > 0)) {
      await this.#merge([...this.#rows.keys()], page.generation);
      const count = [...this.#rows.values()].filter((row) => row.value !== undefined).length;
      await this.#listener.restored(count, this.#generation);
      this.#position = 0;
      page = await this.#read(0);
    }
    this.#lossCount -= lossCount;
    this.#generation = page.generation;
    await this.#merge([...this.#unsaved], page.generation);

    // Deletions were forgotten that this replica never saw: what a full read does not show is gone.
    const missing = new Map(this.#position > 0 && this.#position < page.floor ? this.#rows : []);
    if (missing.size > 0) page = await this.#read(0);
    let position = this.#position;
    for (;;) {
      for (const change of page.changes) {
        missing.delete(change.key);
        this.#take(change.key, change.stored);
        position = change.position;
      }
      if (page.changes.length < PAGE) break;
      page = await this.#read(position);
      if (page.generation !== this.#generation) throw replaced();
    }
    for (const [key, row] of missing) {
      if (this.#rows.get(key) === row && row.version < page.floor)
        this.#apply(key, { ...row, value: undefined });
    }
    this.#position = Math.max(position, page.floor);
    this.#loaded = true;
  }

  async #read(position: number) {
    const reply = await this.#store.run(READ, this.#keys, [randomUUID(), position, PAGE]);
    const [generation = null, floor = null, ...rest] = asList(reply);
    const changes = rest.map(asList).map(([key = null, at = null, stored = null]) => ({
      key: asText(key),
      position: Number(asText(at)),
      stored: asBuffer(stored),
    }));
    return { generation: asText(generation), floor: Number(asText(floor)), changes };
  }

  async #merge(keys: readonly string[], generation: string): Promise<void> {
    for (let start = 0; start < keys.length; start += PAGE) {
      const batch = keys.slice(start, start + PAGE).map((key) => ({ key, row: this.#rows.get(key) }));
      const writes = batch.flatMap(({ key, row }) =>
        row ? ["merge", key, row.version, this.#encode(row.value)] : [],
      );
      if (!(await this.#write(writes, generation))) throw replaced();
      for (const { key, row } of batch) if (this.#rows.get(key) === row) this.#unsaved.delete(key);
    }
  }

  async #write(writes: (string | number | Buffer)[], generation = this.#generation): Promise<boolean> {
    return asNumber(await this.#store.run(WRITE, this.#keys, [generation, ...writes])) === 1;
  }

  #take(key: string, stored: Buffer): void {
    const version = Number(stored.toString("latin1", 0, VERSION_DIGITS));
    if (!(version > (this.#rows.get(key)?.version ?? 0))) return;
    const record = stored.subarray(VERSION_DIGITS);
    try {
      this.#apply(key, { version, value: record.length === 0 ? undefined : this.#format.decode(record) });
    } catch (error) {
      this.#listener.unreadable(key, error);
    }
  }

  #apply(key: string, row: Row<T>): void {
    const previous = this.get(key);
    this.#rows.set(key, row);
    if (previous !== row.value) this.#listener.changed(key, previous, row.value);
  }

  #encode(value: T | undefined): Buffer | string {
    return value === undefined ? "" : this.#format.encode(value);
  }
}

function inTime(work: Promise<void>, patienceMs = PATIENCE_MS): Promise<boolean> {
  return withDeadline(work, patienceMs, () => new Error("too slow")).then(
    () => true,
    () => false,
  );
}

function replaced(): MbmsError {
  return new MbmsError(
    "STORE_UNAVAILABLE",
    "Redis lost its data just now; the records are being written back",
  );
}
