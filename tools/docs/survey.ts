import { parseSection } from "../../lib/platform/config/load.js";
import { sharedSchema } from "../../lib/platform/config/shared.js";
import type { Role } from "../../lib/platform/grpc/roles.js";
import { silentLogger } from "../../lib/platform/log.js";
import type { MetricDescription } from "../../lib/platform/metrics.js";
import { SERVICE_NAMES } from "../../lib/platform/service/names.js";
import { Runtime } from "../../lib/platform/service/runtime.js";
import { importService } from "../cli/services.js";
import { PortSupply } from "../lab/cluster/ports.js";
import { SERVICE_DEFAULTS } from "../lab/cluster/service-defaults.js";
import { mergeSettings, type SettingsTree } from "../lab/cluster/settings-tree.js";

export interface Survey {
  readonly metrics: readonly MetricDescription[];
  /** By the RPC's path. */
  readonly roles: Readonly<Record<string, Role>>;
}

/** Starts each service in this process, to see what it declares. None needs NATS or Redis for that. */
export async function surveyServices(): Promise<Survey> {
  const ports = new PortSupply();
  const nowhere = `127.0.0.1:${await ports.port()}`;
  const secret = () => "0".repeat(64);
  // Parts that are off by default have metrics too.
  const everything: Readonly<Record<string, SettingsTree>> = {
    bearer: { mb2c: { peers: [nowhere] } },
    notification: { sip: { core: `sip:${nowhere}` } },
  };
  const metrics = new Map<string, MetricDescription>();
  const roles: Record<string, Role> = {};
  for (const name of SERVICE_NAMES) {
    const service = await importService(name);
    const shared = parseSection(sharedSchema, {
      cluster: { transportSecret: secret() },
      nats: { servers: [nowhere] },
      redis: { address: nowhere },
      grpc: { port: await ports.port() },
      admin: { port: await ports.port() },
    });
    const own = mergeSettings(
      await SERVICE_DEFAULTS[name]({ ports, secret, directory: "." }),
      everything[name],
    );
    const runtime = new Runtime(name, shared, parseSection(service.settingsSchema, own), silentLogger);
    await runtime.start(service.start);
    for (const metric of runtime.context.metrics.catalog) metrics.set(metric.name, metric);
    Object.assign(roles, runtime.roles);
    await runtime.stop();
  }
  ports.release();
  return { metrics: [...metrics.values()], roles };
}
