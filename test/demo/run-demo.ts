import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll } from "vitest";
import { packagePath } from "../../lib/platform/package-path.js";
import type { DemoReport } from "../../tools/lab/demo/report.js";
import { runInNamespace } from "../support/namespace.js";

export const CLI = packagePath("dist/tools/cli/main.js");

/**
 * Captures UDP on loopback while a command runs. dumpcap creates its file once it is capturing, and stops by
 * itself should this shell be killed.
 */
const CAPTURING = `pcap=$1; shift
dumpcap -q -i lo -B 32 -a duration:150 -f udp -w "$pcap" 2>"$pcap.log" & capture=$!
trap 'kill $capture $command; exit 98' TERM INT
until [ -s "$pcap" ]; do kill -0 $capture || { cat "$pcap.log" >&2; exit 99; }; sleep 0.05; done
"$@" & command=$!
wait $command; status=$?
sleep 0.6; kill $capture; wait $capture; exit $status`;

const root = mkdtempSync(join(tmpdir(), "mcxcast-demo-test-"));
afterAll(() => rmSync(root, { recursive: true, force: true }));

export const scratch = () => mkdtempSync(join(root, "run-"));

/** Runs `mcxcast demo --json --out DIR` in a network namespace of its own, under capture. */
export async function runDemo(args: string[]) {
  const directory = scratch();
  const [out, pcap] = [join(directory, "out"), join(directory, "lo.pcapng")];
  const command = [process.execPath, CLI, "demo", "--json", "--out", out, ...args];
  const { code, stdout, stderr } = await runInNamespace("sh", ["-c", CAPTURING, "sh", pcap, ...command]);
  if (stdout === "") throw new Error(`the demo ended with status ${code} and no result:\n${stderr}`);
  const report: DemoReport = JSON.parse(stdout);
  const files = (extension: string) =>
    report.handsets.map(({ member }) => join(out, `${member}.${extension}`));
  return { code, story: stderr, report, out, pcap, files };
}
