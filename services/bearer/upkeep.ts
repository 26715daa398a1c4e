import type { Bearer } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { BEARERS_CHANGED } from "../../lib/api/topics.js";
import type { ServiceContext, ServiceProblem } from "../../lib/platform/service/context.js";
import { announce } from "./records/announcer.js";
import { applyDeclarations } from "./records/declarations.js";
import type { Rules } from "./records/edits.js";
import { LossWatch } from "./records/loss-watch.js";
import { isSuspensionOver } from "./records/requests.js";
import type { BearerTable } from "./records/table.js";

const SYNC_MS = 500;

/** Keeps a replica's table in step with Redis, the other replicas, the clock and the settings file. */
export function keepUp(
  context: ServiceContext<unknown>,
  table: BearerTable,
  declared: Readonly<Record<string, Bearer>>,
  rules: Rules,
): void {
  const { bus, store } = context;
  let refused: ServiceProblem[] | undefined;

  // Once and not for ever: during a rolling change of the file, replicas would undo each other's work.
  async function declare(): Promise<void> {
    const failures = await table.change((draft) => applyDeclarations(draft, declared, rules));
    refused = [...failures].map(([name, { reason, message }]) => ({
      reason,
      message: `${name} is not as the settings file says: ${message}`,
    }));
    for (const { reason, message } of refused)
      context.log.error({ reason, message }, "a declaration was not applied");
  }

  const sync = context.every("bearers", SYNC_MS, async () => {
    if (!store.connected) return;
    await table.sync();
    if (!table.trusted) return;
    if (!refused) await declare();
    if (!table.snapshot.records().some((record) => isSuspensionOver(record, Date.now()))) return;
    await table.change((draft) => {
      for (const record of draft.records()) {
        if (isSuspensionOver(record, draft.nowMs)) draft.put({ ...record, suspendedUntilMs: 0 });
      }
    });
  });
  const trigger = (): void => sync.trigger();
  store.onReconnect(trigger);
  store.onDataLoss(trigger);
  bus.subscribe(BEARERS_CHANGED, trigger);
  table.changes.add((change) => announce(context, change));
  new LossWatch(context, table, trigger);
  context.readyWhen(() => (refused ? undefined : "the bearers are not loaded yet"));
  context.reportProblems(() => [...table.problems, ...(refused ?? [])]);
}
