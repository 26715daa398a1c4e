import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { decodeControl, encodeTransmissionControl } from "../../../lib/protocol/rtcp/index.js";
import { note } from "../../../tools/cli/output.js";
import { holdsWithin } from "../../../tools/lab/until.js";
import { type BenchCall, CONTROL_PORT_OFFSET, portOf, startEdge } from "../contenders/edge.js";
import { type Findings, whole } from "../report.js";
import { cpuSeconds, inParallel, interleave, median, quantile, type Rig } from "../rig.js";
import { hostAddress, MB2U_PORT, UNICAST_PORT } from "../traffic.js";

const CONVERSATIONS_PER_SECOND = 100;
/** Enough that a session's last conversation has ended and been unmapped when its turn comes again. */
const SESSIONS = 200;
const INNER_HEADER_BYTES = 28;
/** Three services take this many runs to be compiled. */
const WARM_UP_RUNS = 6;

async function bind(rig: Rig, host: string, port: number): Promise<Socket> {
  const socket = createSocket({ type: "udp4", recvBufferSize: 1 << 20 });
  rig.defer(() => void socket.close());
  await once(socket.bind(port, host), "listening");
  return socket;
}

/** From a handset's Transmission Request to Map Group To Bearer at the BM-SC, while as many calls end. */
export async function requestToMap(rig: Rig): Promise<Findings> {
  const edge = await startEdge(rig, { timers: { mcvideo: { conversation: "300ms" } } });
  const bearer = await edge.createBearer();
  const calls = await edge.createCalls(SESSIONS, { members: 2, bearer });
  const members = calls.flatMap((call) => call.members);
  await inParallel(members.length, (index) => edge.report(members[index], bearer, "GENERAL_PURPOSE"));
  const handsets = await inParallel(SESSIONS, (index) =>
    bind(rig, hostAddress(calls[index].stream.firstHost), UNICAST_PORT + CONTROL_PORT_OFFSET),
  );

  const askedAtMs = new Map<string, number>();
  let waitsMs: number[] = [];
  (await bind(rig, "127.0.0.1", MB2U_PORT)).on("message", (packet) => {
    const nowMs = performance.now();
    const [message] = decodeControl(packet.subarray(INNER_HEADER_BYTES));
    if (message.kind !== "map") return;
    const sinceMs = askedAtMs.get(message.groupId);
    if (sinceMs !== undefined) waitsMs.push(nowMs - sinceMs);
    askedAtMs.delete(message.groupId);
  });

  let turn = 0;
  const run = async () => {
    const count = Math.round(rig.seconds * 2 * CONVERSATIONS_PER_SECOND);
    const startMs = performance.now();
    waitsMs = [];
    for (let asked = 0; asked < count; asked++) {
      await sleep(Math.max(1, startMs + (asked * 1000) / CONVERSATIONS_PER_SECOND - performance.now()));
      const index = turn++ % SESSIONS;
      const request = encodeTransmissionControl({ service: "mcvideo", type: "request", ssrc: index + 1 });
      askedAtMs.set(calls[index].session.group, performance.now());
      handsets[index].send(request, portOf(calls[index].members[0].clientLeg?.control), "127.0.0.1");
    }
    if (!(await holdsWithin(() => waitsMs.length === count, { timeoutMs: 5000 }))) {
      throw new Error(`${count - waitsMs.length} of ${count} requests brought no Map`);
    }
    const result = { medianMs: median(waitsMs), p99Ms: quantile(waitsMs, 0.99) };
    note(`  request to Map: median ${result.medianMs.toFixed(1)} ms, p99 ${result.p99Ms.toFixed(1)} ms`);
    return result;
  };
  const cold = await run();
  for (let round = 0; round < WARM_UP_RUNS; round++) await run();
  const { cluster } = edge;
  const processes = [
    ...cluster.replicas(),
    ...cluster.nats,
    ...cluster.redis,
    { name: "generator", pid: process.pid },
  ];
  const before = { ms: performance.now(), cpu: processes.map(({ pid }) => cpuSeconds(pid)) };
  const { runs } = await interleave(rig.runs, { runs: run });
  const shares = processes.map(({ name, pid }, index) => {
    const share = ((cpuSeconds(pid) - before.cpu[index]) * 1000) / (performance.now() - before.ms);
    return `${name.replace(/-0$/, "")} ${whole(share * 100)} %`;
  });
  const [medianMs, p99Ms] = [
    median(runs.map((each) => each.medianMs)),
    median(runs.map((each) => each.p99Ms)),
  ];
  return {
    figures: { requestToMapMedianMs: medianMs, requestToMapP99Ms: p99Ms, requestToMapCold: cold },
    rows: [
      [
        "Transmission Request to Map, 100 a second",
        `median ${medianMs.toFixed(1)} ms, p99 ${p99Ms.toFixed(1)} ms`,
      ],
      ["Share of a core meanwhile", shares.join(", ")],
      [
        "Request to Map, just after the services start",
        `median ${cold.medianMs.toFixed(1)} ms, p99 ${cold.p99Ms.toFixed(1)} ms`,
      ],
    ],
  };
}

const SIZES = { small: 50, large: 4000 };
const BATCH = 300;

/** Adding members and taking their reports, in a small and in a large session that is on a bearer. */
export async function membership(rig: Rig): Promise<Findings> {
  const edge = await startEdge(rig);
  const bearer = await edge.createBearer();
  const timed = async <T>(work: (index: number) => Promise<T>) => {
    const before = { ms: performance.now(), cpu: cpuSeconds(edge.pid) };
    const results = await inParallel(BATCH, work);
    const perSecond = (BATCH * 1000) / (performance.now() - before.ms);
    return { results, perSecond, cpuUs: ((cpuSeconds(edge.pid) - before.cpu) * 1e6) / BATCH };
  };
  const cycle = (call: BenchCall) => async () => {
    const add = await timed(() => edge.addMember(call.session));
    await timed((index) => edge.report(add.results[index], bearer, "GENERAL_PURPOSE"));
    const report = await timed((index) => edge.report(add.results[index], bearer, "SESSION"));
    await timed((index) => edge.sessions.deleteMember({ name: add.results[index].name }));
    note(
      `  ${call.members.length} members: ${whole(add.perSecond)} added and ${whole(report.perSecond)} reports a second`,
    );
    return { add, report };
  };
  const grown = async (members: number) =>
    cycle(await edge.createCall({ members, listeners: members, bearer }));
  const runs = await interleave(rig.runs, {
    small: await grown(SIZES.small),
    large: await grown(SIZES.large),
  });

  const findings: Findings = { figures: {}, rows: [] };
  for (const [step, label] of [
    ["add", "Members added to"],
    ["report", "Listening reports in"],
  ] as const) {
    for (const size of ["small", "large"] as const) {
      const perSecond = median(runs[size].map((each) => each[step].perSecond));
      const cpuUs = median(runs[size].map((each) => each[step].cpuUs));
      findings.figures[`${step}At${SIZES[size]}Members`] = { perSecond, cpuUs };
      findings.rows.push([
        `${label} a session of ${whole(SIZES[size])}`,
        `${whole(perSecond)} a second, ${whole(cpuUs)} µs of the edge's CPU each`,
      ]);
    }
  }
  return findings;
}
