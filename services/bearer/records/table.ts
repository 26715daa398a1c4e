import { randomUUID } from "node:crypto";
import { BearerTableEntry } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { Listeners } from "../../../lib/platform/listeners.js";
import type { Logger } from "../../../lib/platform/log.js";
import type { ServiceProblem } from "../../../lib/platform/service/context.js";
import { recordFormat } from "../../../lib/platform/store/record.js";
import { asMap } from "../../../lib/platform/store/reply.js";
import { defineScript } from "../../../lib/platform/store/script.js";
import type { Store } from "../../../lib/platform/store/store.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { Transactions } from "../transactions.js";
import { Draft, merge, Snapshot } from "./snapshot.js";

export const ENTRY_FORMAT = recordFormat("bearer", 1, BearerTableEntry);

/** Beside the entries, the hash has a token that changes with every write, and the version of `merge`'s `forgotten`. */
export const REVISION_FIELD = "~revision";
const FORGOTTEN_FIELD = "~forgotten";
const MAX_DELETED_ENTRIES = 1000;

const READ = defineScript(`
if (redis.call("HGET", KEYS[1], "${REVISION_FIELD}") or "") == ARGV[1] then return false end
return redis.call("HGETALL", KEYS[1])
`);

// After the revision and the fence come pairs of field and value. An empty value deletes the field.
const WRITE = defineScript(`
if KEYS[2] and redis.call("GET", KEYS[2]) ~= ARGV[2] then
  return redis.error_reply("LEADER_CONFLICT another replica speaks MB2-C now")
end
if (redis.call("HGET", KEYS[1], "${REVISION_FIELD}") or "") ~= ARGV[1] then return 0 end
for i = 3, #ARGV, 2 do
  if ARGV[i + 1] == "" then redis.call("HDEL", KEYS[1], ARGV[i]) else redis.call("HSET", KEYS[1], ARGV[i], ARGV[i + 1]) end
end
return 1
`);

export interface TableChange {
  readonly before: Snapshot;
  readonly after: Snapshot;
  /** The keys that this replica changed, as opposed to read. */
  readonly written: ReadonlySet<string>;
}

/**
 * Every bearer, in one Redis hash and in this replica's memory. A change is checked against the whole
 * table and committed only if the table is still the same. What Redis has lost is written back first.
 */
export class BearerTable {
  readonly key: string;
  readonly changes: Listeners<TableChange>;
  readonly #store: Store;
  readonly #log: Logger;
  readonly #transactions = new Transactions<Draft>({
    read: () => this.#read(),
    commit: (draft) => this.#commit(draft),
  });
  #snapshot = new Snapshot(new Map());
  #revision = "";
  #unwritten: readonly string[] = [];
  readonly #unreadable = new Map<string, ServiceProblem>();
  #trusted = false;

  constructor(store: Store, log: Logger) {
    this.key = store.key("bearers");
    this.changes = new Listeners("bearers", log);
    this.#store = store;
    this.#log = log;
  }

  /** As last read or written. */
  get snapshot(): Snapshot {
    return this.#snapshot;
  }

  /** What REVISION_FIELD held then. */
  get revision(): string {
    return this.#revision;
  }

  /** False while an empty table may only mean that Redis has lost it. */
  get trusted(): boolean {
    return this.#trusted;
  }

  get problems(): readonly ServiceProblem[] {
    return [...this.#unreadable.values()];
  }

  trust(): void {
    this.#trusted = true;
  }

  checkTrusted(): void {
    if (this.#trusted) return;
    throw new MbmsError("BEARERS_UNAVAILABLE", "the bearers are not loaded yet: try again in a moment");
  }

  sync(): Promise<void> {
    return this.#transactions.run(() => undefined);
  }

  async read(): Promise<Snapshot> {
    await this.sync();
    this.checkTrusted();
    return this.#snapshot;
  }

  change<T>(edit: (draft: Draft) => T): Promise<T> {
    return this.#transactions.run((draft) => {
      this.checkTrusted();
      return draft.atomically(() => edit(draft));
    });
  }

  async #read(): Promise<Draft> {
    const reply = await this.#store.run(READ, [this.key], [this.#revision]);
    if (reply !== null) this.#absorb(asMap(reply));
    return new Draft(this.#snapshot.entries, Date.now());
  }

  #absorb(fields: ReadonlyMap<string, Buffer>): void {
    const stored = new Map<string, BearerTableEntry>();
    const newerFormat = new Set<string>();
    this.#unreadable.clear();
    for (const [key, bytes] of fields) {
      try {
        if (!key.startsWith("~")) stored.set(key, ENTRY_FORMAT.decode(bytes));
      } catch (error) {
        if (!(error instanceof MbmsError)) throw error;
        if (error.reason === "RECORD_UNSUPPORTED") newerFormat.add(key);
        this.#unreadable.set(key, { reason: error.reason, message: `${key}: ${error.message}` });
      }
    }
    const forgotten = BigInt(fields.get(FORGOTTEN_FIELD)?.toString() ?? 0);
    const { entries, unwritten } = merge(stored, this.#snapshot.entries, forgotten);
    this.#revision = fields.get(REVISION_FIELD)?.toString() ?? "";
    this.#trusted ||= this.#revision !== "";
    this.#unwritten = unwritten.filter((key) => !newerFormat.has(key));
    this.#adopt(new Snapshot(entries), new Set());
  }

  async #commit(draft: Draft): Promise<boolean> {
    const keys = new Set([...this.#unwritten, ...draft.changed]);
    if (keys.size === 0) return true;
    const entries = new Map(draft.entries);
    const revision = randomUUID();
    const writes = new Map<string, string | Buffer>([[REVISION_FIELD, revision]]);
    for (const [key, entry] of entries) if (keys.has(key)) writes.set(key, ENTRY_FORMAT.encode(entry));
    // Not beside a write-back, after which other replicas may still have older entries to write.
    const deleted = this.#unwritten.length > 0 ? [] : [...entries].filter(([, entry]) => !entry.content);
    deleted.sort(([, a], [, b]) => Number(a.version - b.version));
    for (const [key, { version }] of deleted.slice(0, -MAX_DELETED_ENTRIES)) {
      entries.delete(key);
      writes.set(key, "").set(FORGOTTEN_FIELD, String(version));
    }

    const { fence } = draft;
    const args = [this.#revision, fence?.token ?? "", ...[...writes].flat()];
    if ((await this.#store.run(WRITE, fence ? [this.key, fence.key] : [this.key], args)) !== 1) return false;
    if (this.#unwritten.length > 0)
      this.#log.warn({ entries: this.#unwritten.length }, "wrote bearers back to Redis");
    this.#revision = revision;
    this.#unwritten = [];
    for (const key of keys) this.#unreadable.delete(key);
    this.#adopt(new Snapshot(entries), draft.changed);
    return true;
  }

  #adopt(after: Snapshot, written: ReadonlySet<string>): void {
    const before = this.#snapshot;
    this.#snapshot = after;
    this.changes.notify({ before, after, written });
  }
}
