import { setTimeout as sleep } from "node:timers/promises";
import { Fec } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Session_Ingress } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { startCRelay } from "../contenders/c-relay.js";
import { startEdge } from "../contenders/edge.js";
import { type Findings, percent, sustainedRows, whole } from "../report.js";
import { cpuSeconds, interleave, median, type Rig } from "../rig.js";
import { Ladder, raceAtHighestRates } from "../sustained.js";
import { type Contender, PACKET_BYTES, runTrial, type Trial, VIDEO_PPS } from "../traffic.js";

const cpuShare = (trials: readonly Trial[]) =>
  median(trials.map((trial) => trial.cpuSeconds / trial.seconds));

/** Ten sessions of 50 listeners: 50 copies in, one out over MB2-U. */
export async function duplicates(rig: Rig): Promise<Findings> {
  const edge = await startEdge(rig, { udp: { backend: "native" } });
  const bearer = await edge.createBearer();
  const calls = await edge.createCalls(10, {
    members: 50,
    listeners: 50,
    bearer,
    session: { bitrateBps: 50_000_000 },
  });
  const ours = edge.contender("mcxcast, native", calls);
  const contenders = {
    edge: ours,
    c: await startCRelay(rig, ours.streams, 0),
    // With so few sockets the edge keeps its shortest pause.
    pollingC: await startCRelay(rig, ours.streams, 1000),
  };
  const results = await raceAtHighestRates(rig, contenders);
  return {
    figures: {
      duplicatesVsC: results.edge.packetsPerCpuSecond / results.c.packetsPerCpuSecond,
      duplicatesVsPollingC: results.edge.packetsPerCpuSecond / results.pollingC.packetsPerCpuSecond,
      duplicates: results,
    },
    rows: sustainedRows("50 copies in, one out", contenders, results),
  };
}

const LISTENER_COUNTS = [250, 500, 750, 1000, 1250, 1500, 1750, 2000, 2500, 3000];

/** One 2 Mbit/s video with a copy for each listener. Members beyond the level being tried are sent nothing. */
export async function listeners(rig: Rig): Promise<Findings> {
  const counts = rig.fixedRate ? [Math.round(rig.fixedRate / VIDEO_PPS)] : LISTENER_COUNTS;
  const members = Math.max(...counts);
  const edge = await startEdge(rig);
  const { stream } = await edge.createCall({
    members,
    listeners: members,
    bearer: await edge.createBearer(),
  });
  const ladder = new Ladder(counts, (count, seconds) => {
    const streams = [{ ...stream, copies: stream.copies.slice(0, count) }];
    return runTrial(rig, { name: `${count} listeners`, pid: edge.pid, streams }, count * VIDEO_PPS, seconds);
  });
  await ladder.climb([1]);
  const { trials } = await interleave(rig.runs, { trials: () => ladder.measure(rig.seconds * 2) });
  // Where the generator fell behind, only the listeners that it served at the video's full rate count.
  const served = (trial: Trial) =>
    trial.generatorLimited ? Math.floor(trial.pps / VIDEO_PPS) : trial.sent / trial.rounds;
  const listenersPerCore = median(trials.map((trial) => (trial.carried ? served(trial) : 0)));
  const limited = trials.filter((trial) => trial.generatorLimited).length * 2 > trials.length;
  return {
    figures: { listenersPerCore, listenersCpuShare: cpuShare(trials), listenersGeneratorLimited: limited },
    rows: [
      [
        "Listeners of one 2 Mbit/s video, a copy each",
        `${whole(listenersPerCore)} on ${percent(cpuShare(trials))} of a core${limited ? "; the generator was the limit" : ""}`,
      ],
    ],
  };
}

/** The same video on a session's single ingress: all on the bearer, and all on unicast. */
export async function singleIngress(rig: Rig): Promise<Findings> {
  const edge = await startEdge(rig);
  const session = { ingress: Session_Ingress.SINGLE };
  const bearer = await edge.createBearer();
  const onBearer = edge.contender("1,000 on a bearer", [
    await edge.createCall({ members: 1000, listeners: 1000, bearer, session }),
  ]);
  const onUnicast = edge.contender("500 on unicast", [await edge.createCall({ members: 500, session })]);
  const run = (contender: Contender) => () => runTrial(rig, contender, VIDEO_PPS, rig.seconds);
  const both = { onBearer: run(onBearer), onUnicast: run(onUnicast) };
  await interleave(1, both);
  const trials = await interleave(rig.runs, both);
  const loss = (runs: Trial[]) => median(runs.map((trial) => trial.loss));
  const figures = {
    bearerCpuShare: cpuShare(trials.onBearer),
    bearerLoss: loss(trials.onBearer),
    unicastCpuShare: cpuShare(trials.onUnicast),
    unicastLoss: loss(trials.onUnicast),
    fanOutPerCpuSecond: median(trials.onUnicast.map((trial) => trial.delivered / trial.cpuSeconds)),
  };
  return {
    figures: { singleIngress: figures },
    rows: [
      [
        "Single ingress, 1,000 listeners",
        `${percent(figures.bearerCpuShare)} of a core, ${percent(figures.bearerLoss)} lost`,
      ],
      [
        "Single ingress, 500 unicast members",
        `${percent(figures.unicastCpuShare)} of a core, ${percent(figures.unicastLoss)} lost; ` +
          `${whole(figures.fanOutPerCpuSecond)} packets out a CPU-second`,
      ],
    ],
  };
}

/** One stream costs less than the idle edge varies by. This many still wake it for each packet. */
const FEC_STREAMS = 10;

/** For each 2 Mbit/s stream, net of the idle edge. Each comes as one copy, so that no duplicates dilute the cost. */
export async function fecCost(rig: Rig): Promise<Findings> {
  const edge = await startEdge(rig);
  const bearers = {
    plain: await edge.createBearer(),
    fec: await edge.createBearer({ fec: Fec.fromPartial({ repairRatio: 0.25 }) }),
  };
  const onBearer = async (kind: keyof typeof bearers, bitrateBps: number, count = 1) =>
    edge.contender(
      kind,
      await edge.createCalls(count, {
        members: 1,
        listeners: 1,
        bearer: bearers[kind],
        session: { bitrateBps },
      }),
    );
  // At 208 packets a second the compiler would still be at work minutes later.
  for (const kind of ["plain", "fec"] as const)
    await runTrial(rig, await onBearer(kind, 50_000_000), 4000, 4);
  const [plain, fec] = [
    await onBearer("plain", 2_200_000, FEC_STREAMS),
    await onBearer("fec", 2_200_000, FEC_STREAMS),
  ];

  const seconds = rig.seconds * 2;
  const repairRatios: number[] = [];
  const share = (contender: Contender) => async () => {
    const startMs = performance.now();
    const trial = await runTrial(rig, contender, FEC_STREAMS * VIDEO_PPS, seconds);
    if (!trial.carried) throw new Error(`the ${contender.name} stream lost ${percent(trial.loss)}`);
    if (contender === fec) repairRatios.push(trial.repairBytes / (trial.sent * PACKET_BYTES));
    return { cpu: trial.cpuSeconds, wall: (performance.now() - startMs) / 1000 };
  };
  const idle = async () => {
    const before = cpuSeconds(edge.pid);
    await sleep(seconds * 1000);
    return { cpu: cpuSeconds(edge.pid) - before, wall: seconds };
  };
  const runs = await interleave(rig.runs, { plain: share(plain), fec: share(fec), idle });
  const idleShare = median(runs.idle.map(({ cpu, wall }) => cpu / wall));
  const net = (kind: "plain" | "fec") =>
    median(runs[kind].map(({ cpu, wall }) => (cpu - idleShare * wall) / seconds / FEC_STREAMS));
  const figures = {
    plainShare: net("plain"),
    fecShare: net("fec"),
    idleShare,
    repairRatio: median(repairRatios),
  };
  return {
    figures: { fecCost: figures.fecShare / figures.plainShare, fecStream: figures },
    rows: [
      ["An edge without traffic", `${percent(idleShare)} of a core`],
      ["Each 2 Mbit/s stream, on top of that", `${percent(figures.plainShare)} of a core`],
      [
        `The same with FEC (${percent(figures.repairRatio)} repair seen)`,
        `${percent(figures.fecShare)} of a core`,
      ],
    ],
  };
}
