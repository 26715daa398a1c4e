import type { Command } from "commander";
import { addConfig } from "./config.js";
import { addDecode } from "./decode.js";
import { addServe } from "./serve.js";

/** In the order that `--help` lists them. */
export const COMMANDS: readonly ((program: Command) => void)[] = [
  // Try it.

  // Run it.
  addServe,
  addConfig,

  // Operate it.

  // Look at the wire.
  addDecode,
];
