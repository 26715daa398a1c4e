import { SubchannelBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/subchannel.js";
import { type Pool, SubchannelServiceService } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { LeaseGrace } from "../../lib/platform/store/lease-grace.js";
import { subchannelApi } from "./api.js";
import { edgeRequests } from "./edge-requests.js";
import { Leases } from "./leases.js";
import { Pools } from "./pools.js";
import type { Settings } from "./settings.js";

const SWEEP_MS = 500;

export function start(context: ServiceContext<Settings>): void {
  const { bus, log, metrics, store } = context;
  const bearers = new BearerDirectory({ bus, log });
  context.onStop(() => bearers.close());
  const leases = new Leases(store, new LeaseGrace(context));
  const pools = new Pools(bearers, leases);
  context.serveGrpc(SubchannelServiceService, subchannelApi(pools, leases));
  bus.serve(SubchannelBusServiceService, edgeRequests(context, pools, leases));

  const reclaimed = metrics.counter({
    name: "reclaimed_total",
    help: "Leases that lapsed because their edge neither renewed nor released them.",
  });
  let exhausted: readonly Pool[] = [];
  context.every("sweep", SWEEP_MS, async () => {
    reclaimed.inc(await leases.reclaim());
    exhausted = (await pools.describe(bearers.all())).filter(({ freeCount }) => freeCount === 0);
  });
  context.reportProblems(() =>
    exhausted.map(({ bearer }) => ({
      reason: "POOL_EXHAUSTED",
      message: `${bearer} has no free subchannel, so new calls stay on unicast: widen its subchannel_range`,
    })),
  );
  metrics.gaugeFrom(
    {
      name: "pool_entries",
      help: "Subchannels of each bearer, `free` or `used`.",
      labels: ["bearer", "state"],
    },
    async () =>
      (await pools.describe(bearers.all())).flatMap(({ bearer, freeCount, usedCount }) => [
        [{ bearer, state: "free" }, freeCount],
        [{ bearer, state: "used" }, usedCount],
      ]),
  );
}
