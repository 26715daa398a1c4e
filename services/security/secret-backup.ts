import type { KeyValue } from "../../lib/platform/bus/key-value.js";
import { inBatches } from "../../lib/platform/keyring/in-batches.js";
import type { Logger } from "../../lib/platform/log.js";
import { decodeSecret, SECRET_FORMAT, type SecretTable } from "./secret-table.js";
import { sharedRun } from "./shared-run.js";

const AT_ONCE = 32;

/** An edge that is cut off for longer never hears of a deletion, and keeps the key while legs use it. */
const TOMBSTONE_MS = 86_400_000;

/**
 * A second copy of the table, in JetStream. Nobody else can supply a CSK or an SPK in mid-call, so
 * they must outlive the loss of Redis together with every replica of this service.
 */
export class SecretBackup {
  /** Makes both copies of each record that may differ the newer of the two. */
  readonly reconcile = sharedRun(() => this.#reconcile());

  readonly #table: SecretTable;
  readonly #bucket: KeyValue;
  readonly #log: Logger;
  readonly #doubtful = new Set<string>();
  #doubtsAll = true;
  #restored = false;

  constructor(table: SecretTable, bucket: KeyValue, log: Logger) {
    this.#table = table;
    this.#bucket = bucket;
    this.#log = log;
    table.onChange(({ name }) => this.#doubtful.add(name));
  }

  /** Whether the table has had everything in the backup. */
  get restored(): boolean {
    return this.#restored;
  }

  /** For when either store may have lost data. */
  doubtAll(): void {
    this.#doubtsAll = true;
  }

  async reconcileOne(name: string): Promise<void> {
    const entry = await this.#bucket.get(name);
    const copy = entry && decodeSecret(entry.value, this.#log);
    if (copy) this.#table.merge(copy);
    const record = this.#table.get(name);
    const behind = record && (entry ? copy && copy.revision < record.revision : true);
    if (behind && !(await this.#bucket.compareAndSet(name, SECRET_FORMAT.encode(record), entry?.revision)))
      return;
    if (this.#table.get(name) === record) this.#doubtful.delete(name);
  }

  async purgeTombstones(keep: number): Promise<void> {
    await inBatches(
      this.#table.staleTombstones(Date.now() - TOMBSTONE_MS, keep),
      AT_ONCE,
      async (tombstone) => {
        // The backup goes first, or an older copy there could bring the key back.
        await this.#bucket.delete(tombstone.name);
        await this.#table.purge(tombstone);
        this.#doubtful.add(tombstone.name);
      },
    );
  }

  async #reconcile(): Promise<void> {
    if (this.#doubtsAll) {
      const names = await this.#bucket.keys();
      this.#doubtsAll = false;
      for (const name of [...names, ...this.#table.names()]) this.#doubtful.add(name);
    }
    const names = [...this.#doubtful];
    while (names.length > 0)
      await Promise.all(names.splice(0, AT_ONCE).map((name) => this.reconcileOne(name)));
    this.#restored = true;
  }
}
