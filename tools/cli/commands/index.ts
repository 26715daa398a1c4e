import type { Command } from "commander";
import { addCapture } from "./capture.js";
import { addConfig } from "./config.js";
import { addConsole } from "./console.js";
import { addDecode } from "./decode.js";
import { addDemo } from "./demo.js";
import { addDev } from "./dev.js";
import { addEvents } from "./events.js";
import { addResources } from "./resources.js";
import { addServe } from "./serve.js";
import { addStatus } from "./status.js";
import { addListen } from "./listen.js";

/** In the order that `--help` lists them. */
export const COMMANDS: readonly ((program: Command) => void)[] = [
  // Try it.
  addDemo,
  addDev,

  // Run it.
  addServe,
  addConfig,

  // Operate it.
  addStatus,
  addConsole,
  addEvents,
  addResources,

  // Look at the wire.
  addCapture,
  addListen,
  addDecode,
];
