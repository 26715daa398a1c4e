import { startCRelay } from "../contenders/c-relay.js";
import { startEdge } from "../contenders/edge.js";
import { startRtpengine } from "../contenders/rtpengine.js";
import { type Findings, sustainedRows, whole } from "../report.js";
import { interleave, median, type Rig } from "../rig.js";
import { raceAtHighestRates } from "../sustained.js";
import { type Contender, runTrial, type Trial, UNICAST_PORT } from "../traffic.js";

const STREAMS = 200;
/** Below the rate at which the edge starts to coalesce, above it, and where its pause is longest. */
const DELAY_RATES = [2000, 40_000, 180_000];
/** Beyond this rtpengine only shows the length of its queues. */
const MAX_PEER_RATE = 100_000;
/** The edge's longest pause. */
const POLL_US = 5000;

async function startForwardingEdge(rig: Rig, backend: string): Promise<Contender> {
  const edge = await startEdge(rig, { udp: { backend } });
  return edge.contender(`mcxcast, ${backend}`, await edge.createCalls(STREAMS, { members: 1 }));
}

/** 200 streams, each through sockets of its own. */
export async function forward(rig: Rig): Promise<Findings> {
  const edge = await startForwardingEdge(rig, "native");
  const contenders = {
    edge,
    dgram: await startForwardingEdge(rig, "dgram"),
    rtpengine: await startRtpengine(rig, STREAMS),
    c: await startCRelay(rig, edge.streams, 0),
    pollingC: await startCRelay(rig, edge.streams, POLL_US),
  };
  const results = await raceAtHighestRates(rig, contenders);
  const against = (name: keyof typeof results) =>
    results.edge.packetsPerCpuSecond / results[name].packetsPerCpuSecond;
  return {
    figures: {
      forwardVsRtpengine: against("rtpengine"),
      forwardVsC: against("c"),
      forwardVsPollingC: against("pollingC"),
      forwardVsDgram: against("dgram"),
      forward: results,
    },
    rows: sustainedRows("200 streams", contenders, results),
  };
}

/** The time from the generator's send to the sink's socket, less that time with no relay between. */
export async function delay(rig: Rig): Promise<Findings> {
  const edge = await startForwardingEdge(rig, "native");
  const rtpengine = await startRtpengine(rig, STREAMS);
  // Without a relay every packet arrives at 127.0.0.1, which is this host number.
  const loopbackHost = (1 - (64 << 16)) >>> 0;
  const direct = {
    name: "no relay",
    pid: process.pid,
    streams: [
      {
        copies: [{ host: 1, port: UNICAST_PORT }],
        firstHost: loopbackHost,
        unicastHosts: 1,
        broadcast: false,
      },
    ],
  };
  const findings: Findings = { figures: {}, rows: [] };
  for (const contender of [edge, rtpengine]) await runTrial(rig, contender, 20_000, 1);
  for (const pps of DELAY_RATES) {
    const timed = (contender: Contender) => () => runTrial(rig, contender, pps, rig.seconds / 2, true);
    const trials = await interleave(rig.runs, {
      direct: timed(direct),
      edge: timed(edge),
      ...(pps <= MAX_PEER_RATE && { rtpengine: timed(rtpengine) }),
    });
    const baseUs = median(trials.direct.map((trial) => trial.medianUs));
    const added = (runs: Trial[]) => ({
      medianUs: median(runs.map((trial) => trial.medianUs)) - baseUs,
      p99Us: median(runs.map((trial) => trial.p99Us)) - baseUs,
    });
    const delays = {
      mcxcast: added(trials.edge),
      ...(trials.rtpengine && { rtpengine: added(trials.rtpengine) }),
    };
    findings.figures[`addedDelayAt${pps}`] = delays;
    for (const [name, { medianUs, p99Us }] of Object.entries(delays)) {
      findings.rows.push([
        `Added delay at ${whole(pps)} packets/s: ${name}`,
        `median ${whole(medianUs)} µs, p99 ${whole(p99Us)} µs`,
      ]);
    }
  }
  return findings;
}
