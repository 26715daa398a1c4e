import type { Command } from "commander";

/** In the order that `--help` lists them. */
export const COMMANDS: readonly ((program: Command) => void)[] = [
  // Try it.

  // Run it.

  // Operate it.

  // Look at the wire.
];
