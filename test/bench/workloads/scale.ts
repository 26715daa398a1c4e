import { startEdge } from "../contenders/edge.js";
import { type Findings, percent, whole } from "../report.js";
import { descriptorCount, interleave, type Rig, residentMegabytes } from "../rig.js";
import { summarise } from "../sustained.js";
import { runTrial } from "../traffic.js";

const PPS = 100_000;

/** The same packet rate over ten times the sessions. Each has ten members, of whom five listen. */
export async function scale(rig: Rig): Promise<Findings> {
  const pps = rig.fixedRate ?? PPS;
  const start = async (sessions: number) => {
    const edge = await startEdge(rig);
    const bearer = await edge.createBearer();
    const session = { bitrateBps: Math.max(2_200_000, Math.round((pps * 1200) / sessions)) };
    const calls = await edge.createCalls(sessions, { members: 10, listeners: 5, bearer, session });
    const contender = edge.contender(`${sessions} sessions`, calls);
    await runTrial(rig, contender, pps, rig.seconds);
    return { pid: edge.pid, run: () => runTrial(rig, contender, pps, rig.seconds * 1.5) };
  };
  const [small, large] = [await start(50), await start(500)];
  const trials = await interleave(rig.runs, { small: small.run, large: large.run });
  const results = { small: summarise(trials.small), large: summarise(trials.large) };
  const footprint = {
    residentMegabytes: residentMegabytes(large.pid),
    descriptors: descriptorCount(large.pid),
  };
  const cost = ({ packetsPerCpuSecond, packetsPerSecond, worstLoss }: typeof results.small) =>
    `${(1e6 / packetsPerCpuSecond).toFixed(2)} µs a packet at ${whole(packetsPerSecond)} packets/s, at most ${percent(worstLoss)} lost`;
  return {
    figures: {
      costAtTenTimes: results.small.packetsPerCpuSecond / results.large.packetsPerCpuSecond,
      ...footprint,
      scale: results,
    },
    rows: [
      ["500 members in 50 sessions", cost(results.small)],
      ["5,000 members in 500 sessions", cost(results.large)],
    ],
  };
}
