import { BearerBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { Claims } from "./capacity/claims.js";
import { Ledgers } from "./capacity/ledgers.js";
import { exportGauges } from "./gauges.js";
import { apiHandlers, busHandlers } from "./handlers.js";
import { Leadership } from "./mb2c/leadership.js";
import { BearerTable } from "./records/table.js";
import { rulesOf, type Settings } from "./settings.js";
import { keepUp } from "./upkeep.js";

export function start(context: ServiceContext<Settings>): void {
  const { settings, store, log, metrics } = context;
  const rules = rulesOf(settings);
  const table = new BearerTable(store, log);
  const ledgers = new Ledgers(context, table, { rates: rules.rates, holdDownMs: settings.capacity.holdDown });
  const claims = new Claims(table, ledgers, metrics);
  keepUp(context, table, settings.bearers, rules);
  if (rules.mb2cFamily) new Leadership(context, table, settings.mb2c);
  exportGauges(metrics, table, claims);
  context.serveGrpc(BearerServiceService, apiHandlers(table, claims, rules));
  context.bus.serve(BearerBusServiceService, busHandlers(table, claims));
}
