import { spawn } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import { Command } from "commander";
import { vi } from "vitest";
import { packagePath } from "../../lib/platform/package-path.js";

// The built commands, loaded by Node itself: what ships, and nothing to transform again.
const { COMMANDS }: typeof import("../../tools/cli/commands/index.js") = createRequire(import.meta.url)(
  packagePath("dist/tools/cli/commands/index.js"),
);

/** Runs a command in this process, which saves a start of Node each time. Gives its standard output. */
export async function runCommand(words: readonly string[]): Promise<string> {
  const program = new Command("mcxcast").version("0").exitOverride();
  for (const add of COMMANDS) add(program);
  let output = "";
  const spies = [
    vi.spyOn(process.stdout, "write").mockImplementation((text) => Boolean((output += text))),
    vi.spyOn(process.stderr, "write").mockReturnValue(true),
  ];
  try {
    await program.parseAsync(words, { from: "user" });
    return output;
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
}

/** Starts the built command, for what needs signals, pipes or an exit code. */
export function startCommand(words: readonly string[], input?: string | Buffer) {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !name.startsWith("MCXCAST_")),
  );
  const child = spawn(process.execPath, [packagePath("dist/tools/cli/main.js"), ...words], { env });
  const chunks: Buffer[] = [];
  let errors = "";
  child.stdout.on("data", (chunk) => chunks.push(chunk));
  child.stderr.on("data", (chunk) => (errors += chunk));
  child.stdin.end(input);
  const exited = once(child, "close").then(([code]) => code as number | null);
  const firstLine = once(createInterface(child.stdout), "line").then(([line]) => String(line));
  return {
    exited,
    firstLine: () => Promise.race([firstLine, exited.then(() => Promise.reject(new Error(errors)))]),
    bytes: () => Buffer.concat(chunks),
    lines: () => Buffer.concat(chunks).toString().split("\n").slice(0, -1),
    errors: () => errors,
    interrupt: () => {
      child.kill("SIGINT");
      return exited;
    },
  };
}
