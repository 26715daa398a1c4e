#!/usr/bin/env node
import { Command } from "commander";
import { VERSION } from "../../lib/platform/version.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { COMMANDS } from "./commands/index.js";
import { safeText } from "./output.js";

const program = new Command("mcxcast")
  .description("Mission-critical group video and voice over LTE broadcast.")
  .version(VERSION)
  .showHelpAfterError("Add --help to see how it is used.");
for (const add of COMMANDS) add(program);

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code === "EPIPE") process.exit(0);
  fail(error);
});

await program.parseAsync().catch(fail);

/** Prints one line for each thing wrong. Only what must be our bug gets a stack trace. */
function fail(error: unknown): void {
  const isExpected = error instanceof MbmsError || (error instanceof Error && "syscall" in error);
  const text = isExpected ? error.message : error instanceof Error ? error.stack : String(error);
  const lines = (text ?? "").split("\n").map((line) => `mcxcast: ${safeText(line)}\n`);
  process.exitCode = 1;
  process.stderr.write(lines.join(""));
  // Whatever the command left open must not keep the process alive.
  setTimeout(() => process.exit(1), 1000).unref();
}
