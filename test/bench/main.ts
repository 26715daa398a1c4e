// The benchmark: `make bench`. docs/performance.md gives the method.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { cpus, release } from "node:os";
import { Command, InvalidArgumentError } from "commander";
import { packagePath } from "../../lib/platform/package-path.js";
import { messageOf } from "../../lib/protocol/errors.js";
import { note } from "../../tools/cli/output.js";
import { inNamespace, namespaceCommand } from "../support/namespace-command.js";
import { setup as fetchServers } from "../support/servers.js";
import { fetchRtpengine } from "./contenders/rtpengine.js";
import { type Findings, formatJsonLine, formatMarkdown, judge } from "./report.js";
import { compile, pickCores, pin, type Rig } from "./rig.js";
import { duplicates, fecCost, listeners, singleIngress } from "./workloads/broadcast.js";
import { membership, requestToMap } from "./workloads/control.js";
import { fecCodec } from "./workloads/fec-codec.js";
import { delay, forward } from "./workloads/forward.js";
import { scale } from "./workloads/scale.js";

const WORKLOADS: Record<string, (rig: Rig) => Promise<Findings> | Findings> = {
  forward,
  duplicates,
  listeners,
  single: singleIngress,
  scale,
  delay,
  fec: fecCost,
  codec: fecCodec,
  map: requestToMap,
  members: membership,
};
const DIRECTORY = packagePath(".cache/bench");

const upTo = (most: number) => (text: string) => {
  if (!(Number(text) > 0 && Number(text) <= most))
    throw new InvalidArgumentError(`Want a number above 0, up to ${most}.`);
  return Number(text);
};

const program = new Command("bench")
  .description("Measures the edge beside rtpengine and a C relay. Prints Markdown, then one line of JSON.")
  .argument("[workload...]", `default: all of ${Object.keys(WORKLOADS).join(", ")}`)
  .option("--runs <count>", "runs to take each median from", (text) => Math.ceil(upTo(50)(text)), 5)
  .option("--seconds <seconds>", "length of a throughput run; other runs scale with it", upTo(60), 2)
  .option("--rate <packets>", "packets a second to measure at, instead of the highest", upTo(2_000_000))
  .parse();
const { runs, seconds, rate } = program.opts<{ runs: number; seconds: number; rate?: number }>();
const chosen = program.args.length > 0 ? program.args : Object.keys(WORKLOADS);
const unknown = chosen.find((name) => !Object.hasOwn(WORKLOADS, name));
if (unknown !== undefined)
  program.error(`no workload "${unknown}": choose from ${Object.keys(WORKLOADS).join(", ")}`);
const needsPeer = chosen.includes("forward") || chosen.includes("delay");

/** Fetches what needs the network, then runs this program again where there is none. */
async function enterNamespace(): Promise<number> {
  await fetchServers();
  if (needsPeer) await fetchRtpengine();
  rmSync(DIRECTORY, { recursive: true, force: true });
  compile(DIRECTORY);
  const inner = spawn(
    ...namespaceCommand(process.execPath, [...process.execArgv, ...process.argv.slice(1)]),
    {
      stdio: "inherit",
    },
  );
  for (const signal of ["SIGINT", "SIGTERM"] as const) process.on(signal, () => inner.kill(signal));
  return (await once(inner, "exit"))[0] ?? 1;
}

async function measure(): Promise<number> {
  const [relayCore, generatorCore] = pickCores();
  pin(process.pid, generatorCore);
  const findings: Findings = { figures: {}, rows: [] };
  const failed: string[] = [];
  for (const name of chosen) {
    note(`${name}, ${Math.round(process.uptime())} s in`);
    const closers: (() => Promise<void> | void)[] = [];
    const defer = (close: (typeof closers)[number]) => void closers.unshift(close);
    try {
      const rig = { relayCore, generatorCore, runs, seconds, fixedRate: rate, directory: DIRECTORY, defer };
      const { figures, rows } = await WORKLOADS[name](rig);
      Object.assign(findings.figures, figures);
      findings.rows.push(...rows);
    } catch (error) {
      note(`${name} failed: ${messageOf(error)}`);
      failed.push(name);
    } finally {
      for (const close of closers) await close();
    }
  }

  const peer = needsPeer ? `, rtpengine ${(await fetchRtpengine()).version}` : "";
  const kernel = /^[\d.]+/.exec(release())?.[0];
  const conditions = `${cpus()[0].model.trim()}, ${cpus().length} CPUs, Linux ${kernel}, Node ${process.versions.node}${peer}; medians of ${runs} runs.`;
  const missed = judge(findings).filter(({ met, aim }) => !met && !aim);
  Object.assign(findings.figures, { conditions, missed: missed.map(({ key }) => key), failed });
  const markdown = formatMarkdown(conditions, findings);
  writeFileSync(`${DIRECTORY}/results.md`, markdown);
  note(`Took ${Math.round(process.uptime())} s. The tables are also in ${DIRECTORY}/results.md.`);
  console.log(`${markdown}\n${formatJsonLine(findings)}`);
  return failed.length > 0 ? 1 : 0;
}

try {
  process.exitCode = await (inNamespace ? measure() : enterNamespace());
} catch (error) {
  program.error(`bench: ${messageOf(error)}`);
}
