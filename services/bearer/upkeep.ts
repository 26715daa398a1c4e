import type { Bearer } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { BEARERS_CHANGED } from "../../lib/api/topics.js";
import type { ServiceContext, ServiceProblem } from "../../lib/platform/service/context.js";
import type { MbmsError } from "../../lib/protocol/errors.js";
import { announce } from "./records/announcer.js";
import { applyDeclarations } from "./records/declarations.js";
import type { Rules } from "./records/edits.js";
import { LossWatch } from "./records/loss-watch.js";
import type { BearerRecord } from "./records/present.js";
import { NO_BMSC } from "./records/spec.js";
import type { BearerTable } from "./records/table.js";

const SYNC_MS = 500;
const DECLARE_AGAIN_MS = 5000;

/** Keeps a replica's table in step with Redis, the other replicas, the clock and the settings file. */
export function keepUp(
  context: ServiceContext<unknown>,
  table: BearerTable,
  declared: Readonly<Record<string, Bearer>>,
  rules: Rules,
): void {
  const { bus, store } = context;
  let refused: Map<string, MbmsError> | undefined;
  let declareAtMs = 0;

  // Once, but for those that failed: during a rolling change of the file, replicas would undo each other's work.
  async function declare(): Promise<void> {
    const again = refused && new Set(refused.keys());
    if (again?.size === 0 || performance.now() < declareAtMs) return;
    refused = await table.change((draft) => applyDeclarations(draft, declared, rules, again));
    declareAtMs = performance.now() + DECLARE_AGAIN_MS;
    if (again) return;
    for (const [bearer, err] of refused) context.log.error({ bearer, err }, "a declaration was not applied");
  }

  /** The record as time has changed it, if it has. */
  function aged(record: BearerRecord, nowMs: number): BearerRecord | undefined {
    if (record.suspendedUntilMs > 0 && record.suspendedUntilMs <= nowMs)
      return { ...record, suspendedUntilMs: 0 };
    const hasLapsed = !rules.mb2cFamily && (record.grant?.expiresAtMs || Infinity) <= nowMs;
    return hasLapsed ? { ...record, grant: undefined, problem: `its TMGI expired: ${NO_BMSC}` } : undefined;
  }

  function problems(): ServiceProblem[] {
    const records = rules.mb2cFamily ? [] : table.snapshot.records();
    const stranded = records.filter(({ spec }) => spec.egress?.$case === "mb2c");
    return [
      ...table.problems,
      ...stranded.map(
        ({ spec }) => ({ reason: "MB2C_REFUSED", message: `${spec.name}: ${NO_BMSC}` }) as const,
      ),
      ...[...(refused ?? [])].map(([name, { reason, message }]) => ({
        reason,
        message: `${name} is not as the settings file says: ${message}`,
      })),
    ];
  }

  const sync = context.every("bearers", SYNC_MS, async () => {
    if (!store.connected) return;
    await table.sync();
    if (!table.trusted) return;
    await declare();
    if (!table.snapshot.records().some((record) => aged(record, Date.now()))) return;
    await table.change((draft) => {
      for (const record of draft.records().flatMap((each) => aged(each, draft.nowMs) ?? []))
        draft.put(record);
    });
  });
  const trigger = (): void => sync.trigger();
  store.onReconnect(trigger);
  store.onDataLoss(trigger);
  bus.subscribe(BEARERS_CHANGED, trigger);
  table.changes.add((change) => announce(context, change));
  new LossWatch(context, table, trigger);
  context.readyWhen(() => (refused ? undefined : "the bearers are not loaded yet"));
  context.reportProblems(problems);
}
