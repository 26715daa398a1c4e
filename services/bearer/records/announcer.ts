import { type Bearer, Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { BEARERS_CHANGED } from "../../../lib/api/topics.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { TableChange } from "./table.js";

export function stateWord({ state }: Bearer): string {
  return (
    Object.entries(Bearer_State)
      .find(([, value]) => value === state)?.[0]
      .toLowerCase() ?? ""
  );
}

/** Tells followers and watching clients what this replica has written. */
export function announce(
  { bus, events, log }: ServiceContext<unknown>,
  { before, after, written }: TableChange,
): void {
  const changed = [...written].filter((name) => before.bearer(name)?.etag !== after.bearer(name)?.etag);
  if (changed.length > 0) bus.publish(BEARERS_CHANGED, {});
  for (const resource of changed) {
    const [previous, current] = [before.bearer(resource), after.bearer(resource)];
    const summary = current ? summaryOf(previous, current) : "bearer deleted";
    log.info({ bearer: resource, summary }, "bearer changed");
    const detail = current
      ? ({ $case: "bearerChanged", value: current } as const)
      : ({ $case: "deleted", value: {} } as const);
    events.publish({ resource, summary, detail });
  }
}

function summaryOf(previous: Bearer | undefined, current: Bearer): string {
  const state = `${stateWord(current)}${current.stateDetail && `: ${current.stateDetail}`}`;
  if (!previous) return `bearer created, ${state}`;
  const isSameState = previous.state === current.state && previous.stateDetail === current.stateDetail;
  return isSameState ? "bearer changed" : `bearer is ${state}`;
}
