import { EdgeServiceService } from "../../lib/api/generated/mcxcast/v1/edge.js";
import { SessionServiceService } from "../../lib/api/generated/mcxcast/v1/session.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { serveBus } from "./api/bus-service.js";
import { edgeService } from "./api/edge-service.js";
import { localMethods } from "./api/local-methods.js";
import { Router } from "./api/router.js";
import { sessionService } from "./api/session-service.js";
import { assemble } from "./assemble.js";
import { Succession } from "./cluster/succession.js";
import { exportEdgeMetrics } from "./metrics.js";
import { react } from "./reactions.js";
import type { Settings } from "./settings.js";

export function start(context: ServiceContext<Settings>): void {
  const { bus, settings, instanceId: edgeId } = context;
  const assembly = assemble(context);
  const { edge, calls, self } = assembly;
  const succession = new Succession(context, assembly);
  react(context, assembly, succession);
  exportEdgeMetrics(context.metrics, edge, calls, self);

  const router = new Router({ ...assembly, edgeId, bus, local: localMethods(edge, calls, self, succession) });
  const wiring = { ...assembly, edgeId, router };
  context.serveGrpc(SessionServiceService, sessionService(wiring));
  context.serveGrpc(EdgeServiceService, edgeService(wiring));
  serveBus(bus, wiring, succession);

  context.readyWhen(() => {
    if (edge.membership.superseded) return "another process has this edge's instance ID";
    return succession.restored ? undefined : "restoring its sessions";
  });
  context.onDrain((signal) => self.drainAway(signal), settings.drainTimeout + settings.linger);
  // Sessions that are left keep their records and leases, so that a restart finds them as they were.
  context.onStop(async () => {
    await edge.writer.flush().catch(() => undefined);
    await edge.membership.leave();
  });
}
