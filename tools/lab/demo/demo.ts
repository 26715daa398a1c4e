import { accessSync, constants, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { EdgeServiceService } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { msToDuration } from "../../../lib/platform/grpc/values.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { formatKeyId, purposeOfKeyId, type TrafficKey } from "../../../lib/protocol/srtp/index.js";
import { formatBitrate, formatJson, formatPercent } from "../../cli/output.js";
import type { SettingsTree } from "../cluster/settings-tree.js";
import type { LabBearer } from "../scenario/bearer.js";
import type { LabCall } from "../scenario/call.js";
import { type Lab, startLab } from "../scenario/lab.js";
import { castOf, earlyCount } from "./cast.js";
import { measure } from "./measure.js";
import type { DemoOptions } from "./options.js";
import { type DemoPlan, FEC_DELAY_MS, planDemo } from "./plan.js";
import { Recording } from "./recording.js";
import type { DemoReport } from "./report.js";
import { count, SILENCE_MS, Story } from "./story.js";

export interface DemoContext {
  /** Gets the call's story, a sentence or two at a time. */
  readonly tell: (line: string) => void;
  /** Gets remarks about setting up, such as a download. */
  readonly onProgress: (line: string) => void;
  readonly signal: AbortSignal;
}

const TRANSMITTERS = {
  mcvideo: ["sip:camera@example.org"],
  mcptt: ["sip:dispatcher@example.org", "sip:commander@example.org"],
};

/** Starts a cluster, runs one call through it, measures what each handset got, and stops the cluster. */
export async function runDemo(options: DemoOptions, context: DemoContext): Promise<DemoReport> {
  const { secure, seed, out } = options;
  const { tell, onProgress } = context;
  const ending = new AbortController();
  const signal = AbortSignal.any([context.signal, ending.signal]);
  const plan = await planDemo(options, signal);
  if (out !== undefined) prepareDirectory(out);

  tell("Starting a private cluster on loopback, with a simulated mobile network around it.");
  const cluster = { settings: settingsOf(options), signal, onProgress };
  const lab = await startLab({ sip: true, secure, seed, history: 0, cluster });
  try {
    const { udpBackend } = await lab.cluster.client(EdgeServiceService).getEdge({ name: "edges/media-0" });
    const services = lab.cluster.replicas().map(({ service }) => service);
    tell(`Running as separate processes: NATS, Redis, ${services.join(", ")} (${udpBackend} UDP).`);
    const bearer = await openBearer(lab, options, plan, tell);
    const call = await openCall(lab, bearer, options, plan, tell);
    if (out !== undefined && lab.keys) writeKeys(join(out, "keys.json"), lab.keys.all);

    const transmissions = plan.programmes.map((programme, turn) => ({
      programme,
      transmitter: call.transmitter(TRANSMITTERS[options.service][turn] ?? ""),
    }));
    const recordings = call.handsets.map((handset) => {
      const recording = new Recording(transmissions, out === undefined ? undefined : join(out, handset.id));
      handset.onMedia = (media, packet) => recording.push(media, packet);
      return recording;
    });
    const stage = {
      call,
      bearer,
      cast: castOf(call.handsets, options.listeners),
      transmissions,
      tell,
      signal,
    };
    const story = new Story(stage);
    await story.run();
    for (const handset of call.handsets) handset.receiver.flush();
    await call.abandon();
    for (const recording of recordings) recording.close();

    const measured = measure(stage, recordings, story.emergency);
    const { asked, fromEdge, fromHandsets } = measured.acks;
    tell(
      `Of ${asked} control messages, the server acknowledged ${fromEdge} for listeners, and handsets ${fromHandsets}.`,
    );
    return {
      ok: measured.problems.length === 0,
      options,
      udpBackend,
      emergency: story.emergency,
      ...measured,
    };
  } finally {
    ending.abort();
    await lab.close();
  }
}

/** Broadcast has no retransmission, so on a lossy radio control is repeated. */
function settingsOf({ service, loss }: DemoOptions): SettingsTree {
  return {
    media: {
      timers: { [service]: { conversation: `${SILENCE_MS}ms` } },
      controlRepeat: loss > 0 ? "500ms" : "0s",
    },
    notification: { groupData: { repeats: loss > 0 ? 4 : 0 } },
  };
}

async function openBearer(
  lab: Lab,
  { service, egress, secure, loss }: DemoOptions,
  { bearerBps, fecLoss }: DemoPlan,
  tell: DemoContext["tell"],
): Promise<LabBearer> {
  const fec = fecLoss === undefined ? undefined : { loss: fecLoss, delay: msToDuration(FEC_DELAY_MS) };
  const bearer = await lab.createBearer({
    id: "incident",
    service,
    egress: egress === "mb2u" ? "mb2c" : "multicast",
    bearer: { bitrateBps: bearerBps, secure, fec },
  });
  const source = egress === "mb2u" ? "The network's broadcast centre (BM-SC) grants" : "The operator sets up";
  tell(`${source} a bearer of ${formatBitrate(bearerBps)}: a radio channel that the whole cell can hear.`);
  const repair = fec ? "Repair packets (FEC) go with the media." : "Nothing repairs that without --fec.";
  if (loss > 0)
    tell(`Each handset will lose ${Number((100 * loss).toPrecision(3))}% of what is broadcast. ${repair}`);
  else if (fec)
    tell(`Repair packets (FEC) go with the media, enough for ${formatPercent(fec.loss)} radio loss.`);
  return bearer;
}

async function openCall(
  lab: Lab,
  bearer: LabBearer,
  { members, listeners, loss, secure }: DemoOptions,
  { session }: DemoPlan,
  tell: DemoContext["tell"],
): Promise<LabCall> {
  const early = earlyCount(listeners);
  const call = await lab.createCall({
    ...{ id: "fire-1", members, listeners: early, bearer, loss, reporting: "sip", followMoves: false },
    session: { ...session, minListeners: 1 },
  });
  // A subscription's first NOTIFY always goes by unicast.
  await call.feed?.notify({ callOngoing: true });
  tell(
    `A group call of ${count(members, "handset")} begins. SIP tells each about the bearer; ${early} can hear it.`,
  );
  if (secure) tell("Each got the bearer's keys over SIP (MIKEY-SAKKE). Media and all control are encrypted.");
  return call;
}

function prepareDirectory(path: string): void {
  try {
    mkdirSync(path, { recursive: true });
    accessSync(path, constants.W_OK);
  } catch (error) {
    throw new MbmsError("OUTPUT_INVALID", `--out needs a folder that can be written: ${messageOf(error)}`);
  }
}

function writeKeys(path: string, keys: readonly TrafficKey[]): void {
  const rows = keys.map(({ keyId, key, rand, csId }) => {
    return { type: purposeOfKeyId(keyId), keyId: formatKeyId(keyId), key, rand, csId };
  });
  writeFileSync(path, `${formatJson(rows)}\n`, { mode: 0o600 });
}
