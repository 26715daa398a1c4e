import { isDeepStrictEqual } from "node:util";
import { BearerManifest } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import type { ServiceContext, ServiceProblem } from "../../../lib/platform/service/context.js";
import { WRITE_BACK_MS } from "../../../lib/platform/store/lease-grace.js";
import { recordFormat } from "../../../lib/platform/store/record.js";
import { MB2C_KEY } from "./snapshot.js";
import type { BearerTable } from "./table.js";

const FORMAT = recordFormat("bearer manifest", 1, BearerManifest);
const MANIFEST = "manifest";
const SHOWN_MS = 3_600_000;

/**
 * Tells a new installation from a Redis that lost the bearers, by a list of their names in JetStream.
 * What no replica writes back in time is reported.
 */
export class LossWatch {
  readonly #context: ServiceContext<unknown>;
  readonly #table: BearerTable;
  #listed: readonly string[] | undefined;
  #doubtSinceMs: number | undefined;
  #lost: { readonly keys: readonly string[]; readonly atMs: number } | undefined;

  /** `onTrusted` is called when the table has been found to be truly empty. */
  constructor(context: ServiceContext<unknown>, table: BearerTable, onTrusted: () => void) {
    this.#context = context;
    this.#table = table;
    const job = context.every("bearer manifest", 250, async () => {
      const wasTrusted = table.trusted;
      await this.#check();
      if (table.trusted && !wasTrusted) onTrusted();
    });
    const recheck = (): void => {
      this.#listed = undefined;
      job.trigger();
    };
    context.store.onReconnect(recheck);
    context.store.onDataLoss(recheck);
    context.bus.onReconnect(recheck);
    context.reportProblems(() => this.#problems());
  }

  async #check(): Promise<void> {
    const { bus, store } = this.#context;
    if (!store.connected || isDeepStrictEqual(this.#listed, this.#liveKeys())) return;
    const manifests = bus.keyValue("bearers");
    const reading = bus.connected ? manifests.get(MANIFEST) : Promise.reject(new Error("NATS is away"));
    const [manifest] = await Promise.allSettled([reading]);
    await this.#table.sync();
    if (manifest.status === "rejected") {
      if (!this.#table.trusted && this.#hasWaited()) this.#table.trust();
      return;
    }

    const listed = manifest.value ? FORMAT.decode(manifest.value.value).keys : [];
    const missing = listed.filter((key) => !this.#table.snapshot.entries.has(key));
    if (missing.length > 0 && !this.#hasWaited()) return;
    this.#doubtSinceMs = undefined;
    this.#table.trust();
    const keys = this.#liveKeys();
    if (!isDeepStrictEqual(keys, listed)) {
      if (!(await manifests.compareAndSet(MANIFEST, FORMAT.encode({ keys }), manifest.value?.revision)))
        return;
      this.#report(missing);
    }
    this.#listed = keys;
  }

  /** Whether other replicas have had their time to write back what they hold. */
  #hasWaited(): boolean {
    this.#doubtSinceMs ??= performance.now();
    return performance.now() - this.#doubtSinceMs >= WRITE_BACK_MS;
  }

  #liveKeys(): string[] {
    return [...this.#table.snapshot.entries].flatMap(([key, { content }]) => (content ? [key] : [])).sort();
  }

  #report(missing: readonly string[]): void {
    if (missing.length === 0) return;
    this.#lost = { keys: missing, atMs: performance.now() };
    for (const key of missing) {
      const { reason, message } = lossOf(key);
      this.#context.log.error({ key }, "Redis lost a record that no replica holds");
      this.#context.events.publish({
        resource: key === MB2C_KEY ? "bearers" : key,
        summary: message,
        detail: { $case: "problem", value: { reason } },
      });
    }
  }

  #problems(): ServiceProblem[] {
    if (!this.#lost || performance.now() - this.#lost.atMs > SHOWN_MS) return [];
    return this.#lost.keys.filter((key) => !this.#table.snapshot.entries.has(key)).map(lossOf);
  }
}

function lossOf(key: string): ServiceProblem {
  const message =
    key === MB2C_KEY
      ? "Redis lost the state of MB2-C: our Restart-Counter rises, so the BM-SC releases all that we held"
      : `Redis lost ${key}, and no running replica held it: create it again`;
  return { reason: "BEARER_RESTORE_FAILED", message };
}
