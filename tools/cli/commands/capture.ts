import type { Command } from "commander";
import { addConnectionOptions, type ConnectionOptions } from "../operator/connection-options.js";
import { untilInterrupted } from "../operator/interrupt.js";

interface Options extends ConnectionOptions {
  readonly output: string;
  readonly duration: string;
  readonly maxBytes: string;
  readonly force?: boolean;
}

export function addCapture(program: Command): void {
  const command = program
    .command("capture")
    .description("save one bearer's or session's packets as a pcap file")
    .argument("<resource>", "bearers/ID or sessions/ID")
    .option("-o, --output <file>", "where to write; - for standard output", "-")
    .option("--duration <duration>", "how long, up to 10m", "10s")
    .option("--max-bytes <number>", "the largest file, up to 256Mi", "16Mi")
    .option("--force", "replace the file if it exists")
    .addHelpText(
      "after",
      "\nExample:\n  mcxcast capture bearers/north --duration 3s | mcxcast decode --pcap -",
    );
  addConnectionOptions(command).action(async (resource: string, options: Options) => {
    const { msToDuration } = await import("../../../lib/platform/grpc/values.js");
    const { saveCapture } = await import("../operator/capture.js");
    const { withConnection } = await import("../operator/target.js");
    const { parseCountFlag, parseDurationFlag } = await import("../operator/values.js");
    const duration = msToDuration(parseDurationFlag("--duration", options.duration, 1));
    const request = { resource, duration, maxBytes: parseCountFlag("--max-bytes", options.maxBytes) };
    const { output, force = false } = options;
    await withConnection(options, (connection) =>
      untilInterrupted((signal) => saveCapture(connection, request, { output, force }, signal)),
    );
  });
}
