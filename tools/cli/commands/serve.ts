import { Argument, type Command, Option } from "commander";
import { SERVICE_NAMES, type ServiceName } from "../../../lib/platform/service/names.js";
import { importService } from "../services.js";

export function addServe(program: Command): void {
  program
    .command("serve")
    .summary("run one service")
    .description(
      "Runs one service until SIGTERM or Ctrl-C. MCXCAST_* variables override the file: " +
        "MCXCAST_REDIS_ADDRESS sets redis.address.",
    )
    .addArgument(new Argument("<name>", "the service").choices(SERVICE_NAMES))
    .addOption(new Option("-c, --config <file>", "the settings, in YAML").env("MCXCAST_CONFIG"))
    .action(async (name: ServiceName, { config }: { config?: string }) => {
      const [{ runService }, service] = await Promise.all([
        import("../../../lib/platform/service/run.js"),
        importService(name),
      ]);
      // A shutdown that missed its deadline has left something open.
      process.exit(await runService(service, { file: config || undefined, env: process.env }));
    });
}
