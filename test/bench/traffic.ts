import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { note } from "../../tools/cli/output.js";
import { cpuSeconds, type Rig, receiveBufferDrops } from "./rig.js";

// As in wire.h.
export const SOURCE_PORT = 5000;
export const UNICAST_PORT = 6000;
export const MB2U_PORT = 7000;
export const PACKET_BYTES = 1200;

/** Packets a second of a 2 Mbit/s video. */
export const VIDEO_PPS = 2_000_000 / 8 / PACKET_BYTES;
export const MAX_LOSS = 0.001;

export function hostAddress(host: number): string {
  return `127.64.${host >> 8}.${host & 255}`;
}

/** One RTP stream: where its copies go in, and where it must come out. */
export interface Stream {
  readonly copies: readonly { readonly host: number; readonly port: number }[];
  readonly firstHost: number;
  readonly unicastHosts: number;
  readonly broadcast: boolean;
}

/** A running relay that is set up for some streams. */
export interface Contender {
  readonly name: string;
  readonly pid: number;
  readonly streams: readonly Stream[];
  /** For a relay that does not recover from an overload by itself. */
  restart?(): Promise<void>;
}

interface GeneratorReport {
  readonly sent: number;
  readonly rounds: number;
  readonly seconds: number;
  readonly expected: number;
  readonly delivered: number;
  readonly duplicated: number;
  readonly corrupt: number;
  readonly misrouted: number;
  readonly repairBytes: number;
  readonly sinkDrops: number;
  readonly medianUs: number;
  readonly p99Us: number;
}

export interface Trial extends GeneratorReport {
  readonly pps: number;
  readonly cpuSeconds: number;
  readonly perCpuSecond: number;
  /** The worse of outputs missing and inputs dropped, since one copy of fifty is enough to hide the rest. */
  readonly loss: number;
  /** Under 0.1 % loss, and without working off a backlog after the sending ended. */
  readonly carried: boolean;
  readonly generatorLimited: boolean;
}

/** Numbers go on from trial to trial, so that no relay takes a new packet for a repeat. */
const nextNumbers = new Map<string, number>();

/** Sends `pps` packets a second through a contender. Throws if any came out twice, changed or astray. */
export async function runTrial(
  rig: Rig,
  contender: Contender,
  pps: number,
  seconds: number,
  timed = false,
): Promise<Trial> {
  const { name, pid, streams } = contender;
  const plan = streams.map(({ firstHost, unicastHosts, broadcast, copies }) =>
    [
      firstHost,
      unicastHosts,
      Number(broadcast),
      copies.length,
      ...copies.flatMap(({ host, port }) => [host, port]),
    ].join(" "),
  );
  const key = `${pid} ${streams[0].copies[0].port}`;
  const firstNumber = nextNumbers.get(key) ?? 65_000;
  const before = { cpu: cpuSeconds(pid), drops: receiveBufferDrops() };
  const run = promisify(execFile)(
    `${rig.directory}/generator`,
    [pps, seconds * 1000, firstNumber, Number(timed)].map(String),
  );
  run.child.stdin?.end(`${streams.length}\n${plan.join("\n")}\n`);
  const report: GeneratorReport = JSON.parse((await run).stdout);
  const cpu = cpuSeconds(pid) - before.cpu;
  nextNumbers.set(key, firstNumber + report.rounds);

  const { sent, expected, delivered, duplicated, corrupt, misrouted, sinkDrops } = report;
  if (duplicated + corrupt + misrouted > 0) {
    throw new Error(`${name} sent ${duplicated} packets twice, ${corrupt} changed and ${misrouted} astray`);
  }
  const loss = Math.max(1 - delivered / expected, (receiveBufferDrops() - before.drops - sinkDrops) / sent);
  const trial = {
    ...report,
    pps: sent / report.seconds,
    cpuSeconds: cpu,
    perCpuSecond: sent / cpu,
    loss,
    carried: loss < MAX_LOSS && cpu < report.seconds * 1.02,
    generatorLimited: sent / report.seconds < pps * 0.98 || sinkDrops > 0,
  };
  note(
    `  ${name}: ${Math.round(trial.pps)} packets/s, ${((100 * cpu) / report.seconds).toFixed(1)} % CPU, ` +
      `${Math.round(trial.perCpuSecond)} a CPU-second, ${(loss * 100).toFixed(3)} % lost` +
      (trial.generatorLimited ? ", limited by the generator" : ""),
  );
  return trial;
}
