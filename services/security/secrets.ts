import type { StoredSecret } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import type { Logger } from "../../lib/platform/log.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { SecretBackup } from "./secret-backup.js";
import { type Change, SecretTable } from "./secret-table.js";
import type { Settings } from "./settings.js";

/** The stored secrets as the rest of the service sees them: the table, kept level with its backup. */
export class Secrets {
  readonly table: SecretTable;
  readonly #backup: SecretBackup;
  readonly #log: Logger;

  constructor(context: ServiceContext<Settings>) {
    const { store, bus, log, settings } = context;
    this.#log = log;
    this.table = new SecretTable(store, log);
    const backup = new SecretBackup(this.table, bus.keyValue("secrets"), log);
    this.#backup = backup;

    const follow = context.every("follow keys", 1000, async () => {
      if (store.connected) await this.table.catchUp();
    });
    const copy = context.every("back up keys", 1000, async () => {
      if (bus.connected) await backup.reconcile();
    });
    context.every("purge deleted keys", 60_000, () => backup.purgeTombstones(settings.maxKeys));
    const doubt = (): void => {
      backup.doubtAll();
      follow.trigger();
      copy.trigger();
    };
    store.onReconnect(() => follow.trigger());
    store.onDataLoss(doubt);
    bus.onReconnect(doubt);
  }

  /** Whether a name that is missing from the table is missing from the backup too. */
  get complete(): boolean {
    return this.#backup.restored;
  }

  /** Makes the table current. Fails if Redis cannot be read. */
  async refresh(): Promise<void> {
    await this.table.catchUp();
    await this.#awaitRestore();
  }

  /** The same for edges, which are better served from memory than not at all. */
  async refreshIfPossible(): Promise<void> {
    try {
      await this.refresh();
    } catch (error) {
      await this.#awaitRestore();
      if (!this.table.hasReadAny && !this.complete) throw error;
    }
  }

  /** As `SecretTable.change`. The backup has the record on return, unless NATS is down. */
  async change(
    name: string,
    decide: (current: StoredSecret | undefined) => Change | undefined,
  ): Promise<StoredSecret | undefined> {
    if (!this.complete) await this.refresh();
    const record = await this.table.change(name, decide);
    if (record) await this.#backup.reconcileOne(name).catch((error: unknown) => this.#postponed(error));
    return record;
  }

  /** A process that finds Redis empty asks the backup before it says that a key does not exist. */
  async #awaitRestore(): Promise<void> {
    if (this.complete || this.table.hasReadAny) return;
    await this.#backup.reconcile().catch((error: unknown) => this.#postponed(error));
  }

  #postponed(error: unknown): void {
    this.#log.debug({ err: error }, "the backup of keys will be reconciled later");
  }
}
