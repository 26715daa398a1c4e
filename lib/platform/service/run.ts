import type { z } from "zod";
import { loadSettings, type SettingsSource } from "../config/load.js";
import { createLogger } from "../log.js";
import { startTracing } from "../tracing.js";
import { VERSION } from "../version.js";
import type { ServiceContext } from "./context.js";
import type { ServiceName } from "./names.js";
import { Runtime } from "./runtime.js";

export interface Service<S> {
  readonly name: ServiceName;
  readonly settingsSchema: z.ZodType<S>;
  readonly start: (context: ServiceContext<S>) => Promise<void> | void;
}

/** Runs a service in this process until SIGTERM or SIGINT. Returns the status to exit with. */
export async function runService<S>(service: Service<S>, source: SettingsSource): Promise<number> {
  const { name } = service;
  const { shared, settings } = loadSettings(name, service.settingsSchema, source);
  const runtime = new Runtime(name, shared, settings, createLogger(name, shared.log));
  const { log, metrics, instanceId } = runtime.context;

  const stopRequested = new Promise<string>((resolve) => {
    // Listening once leaves a second signal its default effect, which ends the process at once.
    for (const signal of ["SIGTERM", "SIGINT"]) process.once(signal, resolve);
  });
  // A promise that nobody owns is our bug, but not one to end calls for.
  process.on("unhandledRejection", (err) => log.error({ err }, "unhandled rejection"));
  process.on("uncaughtException", (err) => {
    log.fatal({ err }, "uncaught exception");
    process.exit(1);
  });

  metrics.includeProcess();
  const stopTracing = await startTracing(shared.tracing, { name, instanceId, version: VERSION });
  try {
    await runtime.start(service.start);
    log.info({ version: VERSION, grpc: runtime.grpcAddress }, "started");
    log.info({ signal: await stopRequested }, "stopping");
    return (await runtime.stop()) ? 0 : 1;
  } finally {
    await runtime.stop();
    await stopTracing().catch((err: unknown) => log.warn({ err }, "the last spans were not exported"));
  }
}
