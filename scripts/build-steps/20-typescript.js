// Compiles without checking; `make lint` checks the types.
import { execFileSync } from "node:child_process";
import { chmodSync, existsSync } from "node:fs";

const CLI = "dist/tools/cli/main.js";

execFileSync("tsc", ["--noCheck"], { stdio: "inherit" });
if (existsSync(CLI)) chmodSync(CLI, 0o755);
