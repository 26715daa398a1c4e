import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { packagePath } from "../../lib/platform/package-path.js";

/** The machine as the workloads use it, and how long they measure. */
export interface Rig {
  /** The contender under test has this core to itself. All else runs on the other. */
  readonly relayCore: number;
  readonly generatorCore: number;
  readonly runs: number;
  readonly seconds: number;
  /** Packets a second to measure at, in place of the search for each contender's highest. */
  readonly fixedRate: number | undefined;
  readonly directory: string;
  /** Registers something to close when the workload ends. */
  defer(close: () => Promise<void> | void): void;
}

/** The first and the last core that this process may use: neighbours are often threads of one core. */
export function pickCores(): [number, number] {
  const list = /Cpus_allowed_list:\s*(\S+)/.exec(readFileSync("/proc/self/status", "utf8"))?.[1] ?? "";
  const cores = list.split(/[-,]/).map(Number);
  if (cores.length < 2) throw new Error(`the benchmark needs two cores, and may use only core ${list}`);
  return [cores[0], cores[cores.length - 1]];
}

/** Pins every thread of a process. Its later threads and children inherit the core. */
export function pin(pid: number, core: number): void {
  execFileSync("taskset", ["-a", "-p", "-c", String(core), String(pid)], { stdio: "ignore" });
}

export function compile(directory: string): void {
  mkdirSync(directory, { recursive: true });
  for (const name of ["generator", "relay"]) {
    const source = packagePath(`test/bench/${name}.c`);
    execFileSync("cc", ["-O2", "-Wall", "-D_GNU_SOURCE", source, "-o", `${directory}/${name}`], {
      stdio: "inherit",
    });
  }
}

/** User and kernel time of all threads. schedstat counts nanoseconds, where stat counts ticks. */
export function cpuSeconds(pid: number): number {
  const threads = readdirSync(`/proc/${pid}/task`);
  return (
    sum(threads.map((id) => Number.parseInt(readFileSync(`/proc/${pid}/task/${id}/schedstat`, "utf8")))) / 1e9
  );
}

export function residentMegabytes(pid: number): number {
  return (Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) * 1024) / 1e6;
}

export function descriptorCount(pid: number): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}

/** Datagrams that any socket of this namespace has dropped for a full buffer. */
export function receiveBufferDrops(): number {
  const lines = readFileSync("/proc/net/snmp", "utf8").split("\n");
  const [names, values] = lines.filter((line) => line.startsWith("Udp:")).map((line) => line.split(" "));
  return Number(values[names.indexOf("RcvbufErrors")]);
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.max(0, Math.ceil(sorted.length * share) - 1)] ?? Number.NaN;
}

export function median(values: readonly number[]): number {
  return quantile(values, 0.5);
}

/** Runs every contestant once in each round, starting one later each time, so that drift favours none. */
export async function interleave<Name extends string, Result>(
  runs: number,
  contestants: Record<Name, () => Promise<Result>>,
): Promise<Record<Name, Result[]>> {
  const names = Object.keys(contestants) as Name[];
  const results = Object.fromEntries(names.map((name) => [name, [] as Result[]])) as Record<Name, Result[]>;
  for (let turn = 0; turn < runs * names.length; turn++) {
    const name = names[(turn + Math.floor(turn / names.length)) % names.length];
    results[name].push(await contestants[name]());
  }
  return results;
}

/** Maps `count` indexes through `work`, a few at a time. */
export async function inParallel<T>(
  count: number,
  work: (index: number) => Promise<T>,
  width = 16,
): Promise<T[]> {
  const results: T[] = [];
  let next = 0;
  const worker = async () => {
    for (let index = next++; index < count; index = next++) results[index] = await work(index);
  };
  await Promise.all(Array.from({ length: width }, worker));
  return results;
}
