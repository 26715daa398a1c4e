// Services are loaded by name and on demand, so that each process pays only for its own.
import type { z } from "zod";
import type { ServiceName } from "../../lib/platform/service/names.js";
import type { Service } from "../../lib/platform/service/run.js";

export async function importSettingsSchema(name: ServiceName): Promise<z.ZodType> {
  const module: unknown = await import(`../../services/${name}/settings.js`);
  return (module as Service<unknown>).settingsSchema;
}

export async function importService(name: ServiceName): Promise<Service<unknown>> {
  const module: unknown = await import(`../../services/${name}/main.js`);
  return {
    name,
    settingsSchema: await importSettingsSchema(name),
    start: (module as Service<unknown>).start,
  };
}
