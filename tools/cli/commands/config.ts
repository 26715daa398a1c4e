import { type Command, Option } from "commander";
import { SERVICE_NAMES, type ServiceName } from "../../../lib/platform/service/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { print, printJson, safeText } from "../output.js";
import { importSettingsSchema } from "../services.js";

interface CheckOptions {
  readonly config?: string;
  readonly service?: ServiceName[];
  readonly json?: boolean;
}

export function addConfig(program: Command): void {
  program
    .command("config")
    .description("work with settings files")
    .command("check")
    .summary("find mistakes in the settings")
    .description(
      "Reads the file and the MCXCAST_* variables as `serve` would, secrets and certificates included, " +
        "and names the line and key of each mistake. It connects to nothing.",
    )
    .argument("[file]", "the settings, in YAML")
    .addOption(new Option("-c, --config <file>", "the same").env("MCXCAST_CONFIG"))
    .addOption(
      new Option("--service <name...>", "check for these; default: those that the settings mention").choices(
        SERVICE_NAMES,
      ),
    )
    .option("--json", "print JSON")
    .action((file: string | undefined, options: CheckOptions) => check(file ?? options.config, options));
}

async function check(file: string | undefined, { service, json }: CheckOptions): Promise<void> {
  if (!file) throw new MbmsError("ARGUMENT_INVALID", "name the settings file: mcxcast config check FILE");
  const { loadSections, mentionedServices } = await import("../../../lib/platform/config/load.js");
  const { SHARED_SECTIONS } = await import("../../../lib/platform/config/shared.js");
  const { clientSchema } = await import("../../../lib/platform/config/client.js");
  const source = { file, env: process.env };
  try {
    const services = service ?? mentionedServices(source);
    const own = await Promise.all(
      services.map(async (name) => [name, await importSettingsSchema(name)] as const),
    );
    loadSections({ ...SHARED_SECTIONS, client: clientSchema, ...Object.fromEntries(own) }, source);
    if (json) printJson({ valid: true, mistakes: [] });
    else print(`${safeText(file)}: no mistakes in ${["the shared sections", ...services].join(", ")}`);
  } catch (error) {
    if (!json || !(error instanceof MbmsError)) throw error;
    printJson({ valid: false, mistakes: error.message.split("\n") });
    process.exitCode = 1;
  }
}
