import type { Capacity } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import type { Metrics } from "../../lib/platform/metrics.js";
import type { Claims } from "./capacity/claims.js";
import { stateWord } from "./records/announcer.js";
import type { BearerTable } from "./records/table.js";

const STATES = ["activating", "active", "suspended", "deleting"];

/** Every replica reports the same values. The `bearer` label is bounded by `maxBearers`. */
export function exportGauges(metrics: Metrics, table: BearerTable, claims: Claims): void {
  const perBearer = async <L extends string>(
    label: L,
    fields: Record<string, keyof Capacity>,
    divisor = 1,
  ) => {
    const bearers = await Promise.all(table.snapshot.bearers().map((bearer) => claims.withCapacity(bearer)));
    return bearers.flatMap(({ name, capacity }) =>
      Object.entries(fields).map(([value, field]) => {
        const labels = { bearer: name.slice("bearers/".length), [label]: value } as Record<
          "bearer" | L,
          string
        >;
        return [labels, (capacity?.[field] ?? 0) / divisor] as const;
      }),
    );
  };
  metrics.gaugeFrom({ name: "bearers", help: "Bearers, by state.", labels: ["state"] }, () => {
    const words = table.snapshot.bearers().map(stateWord);
    return STATES.map((state) => [{ state }, words.filter((word) => word === state).length] as const);
  });
  metrics.gaugeFrom(
    {
      name: "capacity_bytes_per_second",
      help: "How each bearer's bit rate is spent.",
      labels: ["bearer", "use"],
    },
    () => perBearer("use", { signalling: "signallingBps", reserved: "reservedBps", free: "freeBps" }, 8),
  );
  metrics.gaugeFrom(
    {
      name: "conversations",
      help: "Conversations that hold or wait for capacity.",
      labels: ["bearer", "state"],
    },
    () => perBearer("state", { granted: "conversationCount", waiting: "waitingCount" }),
  );
}
