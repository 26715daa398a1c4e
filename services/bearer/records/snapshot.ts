import type {
  BearerTableEntry,
  StoredMb2cState,
} from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import type { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { type BearerRecord, present } from "./present.js";

/** By key: a bearer's name, or MB2C_KEY. Entries are replaced, never changed. */
export type Entries = ReadonlyMap<string, BearerTableEntry>;

export const MB2C_KEY = "mb2c";

const presented = new WeakMap<BearerRecord, Bearer>();

/** The table of bearers at one moment. */
export class Snapshot {
  protected entriesByKey: Entries;

  constructor(entries: Entries) {
    this.entriesByKey = entries;
  }

  get entries(): Entries {
    return this.entriesByKey;
  }

  get version(): bigint {
    let highest = 0n;
    for (const { version } of this.entries.values()) if (version > highest) highest = version;
    return highest;
  }

  get mb2c(): StoredMb2cState | undefined {
    const content = this.entries.get(MB2C_KEY)?.content;
    return content?.$case === "mb2c" ? content.value : undefined;
  }

  record(name: string): BearerRecord | undefined {
    const content = this.entries.get(name)?.content;
    return content?.$case === "bearer" && content.value.spec ? (content.value as BearerRecord) : undefined;
  }

  records(): BearerRecord[] {
    return [...this.entries.keys()].flatMap((key) => this.record(key) ?? []);
  }

  require(name: string): BearerRecord {
    const record = this.record(name);
    if (!record) throw new MbmsError("BEARER_NOT_FOUND", `there is no ${name}`);
    return record;
  }

  bearer(name: string): Bearer | undefined {
    const record = this.record(name);
    return record && view(record);
  }

  bearers(): Bearer[] {
    return this.records().map(view);
  }
}

/** A snapshot with changes that are yet to be committed. */
export class Draft extends Snapshot {
  readonly changed = new Set<string>();
  readonly nowMs: number;
  /** If set, the commit fails unless this Redis key holds this value. */
  fence: { readonly key: string; readonly token: string } | undefined;

  constructor(entries: Entries, nowMs: number) {
    super(entries);
    this.nowMs = nowMs;
  }

  put(record: BearerRecord): Bearer {
    this.#set(record.spec.name, { content: { $case: "bearer", value: record }, createRequest: "" });
    return view(record);
  }

  putMb2c(value: StoredMb2cState): void {
    this.#set(MB2C_KEY, { content: { $case: "mb2c", value }, createRequest: "" });
  }

  remove({ spec, createRequest }: BearerRecord): void {
    this.#set(spec.name, { content: undefined, createRequest });
  }

  /** Runs a change of several steps, and takes them all back if one throws. */
  atomically<T>(change: () => T): T {
    const [entries, changed] = [this.entriesByKey, new Set(this.changed)];
    try {
      return change();
    } catch (error) {
      this.entriesByKey = entries;
      for (const key of this.changed) if (!changed.has(key)) this.changed.delete(key);
      throw error;
    }
  }

  #set(key: string, entry: Omit<BearerTableEntry, "version">): void {
    // The clock keeps a write made after Redis lost data above the copies that are written back later.
    const version = BigInt(Math.max(Number(this.version) + 1, Math.floor(this.nowMs)));
    this.entriesByKey = new Map(this.entriesByKey).set(key, { ...entry, version });
    this.changed.add(key);
  }
}

function view(record: BearerRecord): Bearer {
  const bearer = presented.get(record) ?? present(record);
  presented.set(record, bearer);
  return bearer;
}

/**
 * Joins what Redis holds with what a replica remembers. `unwritten` are the keys that Redis has lost.
 * Deleted entries up to the version `forgotten` were cleared away on purpose, so a remembered entry that
 * old and absent from Redis was deleted.
 */
export function merge(
  stored: Entries,
  remembered: Entries,
  forgotten: bigint,
): { entries: Entries; unwritten: string[] } {
  const entries = new Map(stored);
  const unwritten: string[] = [];
  for (const [key, entry] of remembered) {
    const storedVersion = stored.get(key)?.version;
    if (entry.version > (storedVersion ?? forgotten)) unwritten.push(key);
    else if (entry.version !== storedVersion) continue;
    entries.set(key, entry);
  }
  return { entries, unwritten };
}
