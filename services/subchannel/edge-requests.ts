import type { SubchannelBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/subchannel.js";
import type { BusHandlers } from "../../lib/platform/bus/bus.js";
import { parseName, required } from "../../lib/platform/grpc/names.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { type Leases, leaseKey, leaseName } from "./leases.js";
import { poolShape } from "./place.js";
import type { Pools } from "./pools.js";

export function edgeRequests(
  { events, log, metrics }: ServiceContext<unknown>,
  pools: Pools,
  leases: Leases,
): BusHandlers<typeof SubchannelBusServiceService> {
  const renewals = metrics.counter({
    name: "renewals_total",
    help: "Leases that edges renewed: `renewed`, `restored` after Redis had lost them, or `lost` to another.",
    labels: ["result"],
  });
  for (const result of ["renewed", "restored", "lost"]) renewals.inc({ result }, 0);

  return {
    async allocateSubchannel(request) {
      const bearer = await pools.bearer(parseName("bearers/{bearer}", request.bearer).bearer);
      return { request, subchannel: await leases.allocate(request, poolShape(bearer)) };
    },

    async renewSubchannels({ leases: held }) {
      const outcomes = await leases.renew(held);
      for (const result of outcomes) renewals.inc({ result });
      const lost = held
        .filter((_, index) => outcomes[index] === "lost")
        .map(({ request }) => required(request, "request"));
      for (const request of lost) {
        const resource = leaseName(leaseKey(request));
        log.warn({ lease: resource, session: request.session }, "a lease could not be restored");
        events.publish({
          resource,
          summary: `the subchannel of ${request.session} was given to another while its edge could not renew it`,
          detail: { $case: "problem", value: { reason: "LEASE_EXPIRED" } },
        });
      }
      return { lostConversationIds: lost.map(({ conversationId }) => conversationId) };
    },

    async releaseSubchannel(request) {
      await leases.release(request);
      return {};
    },
  };
}
