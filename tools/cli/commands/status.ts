import { type Command, Option } from "commander";
import { addConnectionOptions, type ConnectionOptions } from "../operator/connection-options.js";
import { untilInterrupted } from "../operator/interrupt.js";

interface Options extends ConnectionOptions {
  readonly json?: boolean;
  readonly check?: boolean;
  readonly watch?: boolean;
  readonly interval: string;
}

export function addStatus(program: Command): void {
  const command = program
    .command("status")
    .description("show what is unhealthy, each bearer's occupancy, and the airtime saved")
    .option("-w, --watch", "keep it live until Ctrl-C; with --json, one line each time")
    .option("--interval <duration>", "how often --watch looks", "1s")
    .addOption(new Option("--check", "exit with 1 if anything is unhealthy").conflicts("watch"))
    .option("--json", "print JSON");
  addConnectionOptions(command).action(async (options: Options) => {
    const { showStatus, watchStatus } = await import("../operator/status.js");
    const { withConnection } = await import("../operator/target.js");
    const { parseDurationFlag } = await import("../operator/values.js");
    const intervalMs = parseDurationFlag("--interval", options.interval, 100);
    await withConnection(options, (connection) =>
      options.watch
        ? untilInterrupted((signal) => watchStatus(connection, options.json ?? false, intervalMs, signal))
        : showStatus(connection, options),
    );
  });
}
