import type { Command } from "commander";
import { addDecode } from "./decode.js";

/** In the order that `--help` lists them. */
export const COMMANDS: readonly ((program: Command) => void)[] = [
  // Try it.

  // Run it.

  // Operate it.

  // Look at the wire.
  addDecode,
];
