import { spawn } from "node:child_process";
import { once } from "node:events";
import { readlinkSync } from "node:fs";

/** Names the namespace that it was set in, so that a stray copy of the variable proves nothing. */
const MARK = "TEST_NETWORK_NAMESPACE";

export const inNamespace =
  process.env[MARK] !== undefined && process.env[MARK] === readlinkSync("/proc/self/ns/net");

// IPv6 needs a local route: over a plain one, loopback drops multicast silently.
const SET_UP = `set -e
PATH="$PATH:/usr/sbin:/sbin"
ip link set lo up
ip route add 224.0.0.0/4 dev lo
ip -6 route add local ff00::/8 dev lo table local
export ${MARK}="$(readlink /proc/self/ns/net)"
exec "$@"`;

/** The program and arguments that run a command, under the same process id, with only a loopback of its own. */
export function namespaceCommand(command: string, args: readonly string[]): [string, string[]] {
  return ["unshare", [process.getuid?.() === 0 ? "-n" : "-rn", "sh", "-c", SET_UP, "sh", command, ...args]];
}

export interface NamespaceOptions {
  /** Added to this process's environment. */
  readonly env?: NodeJS.ProcessEnv;
  readonly cwd?: string;
  readonly timeoutMs?: number;
}

/** Runs a command to its end in a fresh namespace. `code` is null if it had to be stopped. */
export async function runInNamespace(
  command: string,
  args: readonly string[],
  { env, cwd, timeoutMs = 120_000 }: NamespaceOptions = {},
): Promise<{ code: number | null; stdout: string; stderr: string }> {
  const child = spawn(...namespaceCommand(command, args), {
    cwd,
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "pipe"],
    timeout: timeoutMs,
  });
  const output = { stdout: "", stderr: "" };
  child.stdout.setEncoding("utf8").on("data", (text: string) => (output.stdout += text));
  child.stderr.setEncoding("utf8").on("data", (text: string) => (output.stderr += text));
  const [code] = await once(child, "close");
  return { code, ...output };
}
