import type { Command } from "commander";
import { addConnectionOptions, type ConnectionOptions } from "../operator/connection-options.js";
import { untilInterrupted } from "../operator/interrupt.js";

interface Options extends ConnectionOptions {
  readonly recent: string;
  readonly resumeToken?: string;
  readonly count?: string;
  readonly json?: boolean;
}

export function addEvents(program: Command): void {
  const command = program
    .command("events")
    .description("follow what happens, until Ctrl-C")
    .argument("[resource]", "only this and what is under it, such as bearers or sessions/fire-1", "")
    .option("--recent <number>", "start this many events back, counted over all resources", "20")
    .option("--resume-token <token>", "start after the line of --json that had this token")
    .option("-n, --count <number>", "end after this many events")
    .option("--json", "print one line of JSON for each");
  addConnectionOptions(command).action(async (resource: string, options: Options) => {
    const { showEvents } = await import("../operator/events.js");
    const { withConnection } = await import("../operator/target.js");
    const { parseCountFlag } = await import("../operator/values.js");
    const { resumeToken = "", json = false } = options;
    const request = {
      resource,
      resumeToken,
      recentCount: resumeToken ? 0 : parseCountFlag("--recent", options.recent),
    };
    const count =
      options.count === undefined ? Number.POSITIVE_INFINITY : parseCountFlag("--count", options.count);
    await withConnection(options, (connection) =>
      untilInterrupted((signal) => showEvents(connection, request, { json, count }, signal)),
    );
  });
}
