import { setImmediate as nextTurn } from "node:timers/promises";
import type { Claim } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { type Bearer, type Fec, Fec_Encoder } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { Session } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { durationToMs, serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import { type IpFamily, ipFamily } from "../../../lib/protocol/address.js";
import { type FecPlan, type FecSettings, planFec, planFecInSteps } from "../../../lib/protocol/fec/plan.js";
import { udpOverheadOctets } from "../../../lib/protocol/ip/index.js";
import type { Call } from "../call/call.js";

const RTP_HEADER_OCTETS = 12;
const AUDIO_PACKET_RATE = 50;
/** Each video frame ends in a short packet. */
const FRAME_RATE = 30;
const VIDEO_PAYLOAD_OCTETS = 1100;
const SLICE_MS = 0.5;

export interface Rates {
  /** What the conversation claims of the bearer: whole IP packets, with FEC whoever adds it. */
  readonly claimBps: number;
  /** What the edge itself may send. */
  readonly sendBps: number;
  /** Present if the edge encodes. */
  readonly fecPlan: FecPlan | undefined;
  /** How long a block may last when the BM-SC encodes, where we cannot see its boundaries. */
  readonly hiddenBlockMs: number;
}

export function familyOf(bearer: Bearer): IpFamily {
  return ipFamily(bearer.subchannelRange?.firstAddress ?? "");
}

export function ratesOf(session: Session, bearer: Bearer): Rates {
  const family = familyOf(bearer);
  const packetsPerSecond = session.packetRate || estimatePacketRate(session);
  const bitrateBps = session.bitrateBps + packetsPerSecond * RTP_HEADER_OCTETS * 8;
  const plainBps = bitrateBps + packetsPerSecond * udpOverheadOctets(family) * 8;
  const { fec } = bearer;
  if (!fec) return { claimBps: plainBps, sendBps: plainBps, fecPlan: undefined, hiddenBlockMs: 0 };

  const settings = fecSettingsOf(bearer, fec);
  const plan = planFec(settings, { bitrateBps, packetsPerSecond });
  const claimBps = Math.ceil(plan.wireRateBps);
  return fec.encoder === Fec_Encoder.BMSC
    ? { claimBps, sendBps: plainBps, fecPlan: undefined, hiddenBlockMs: settings.delayMs }
    : { claimBps, sendBps: claimBps, fecPlan: plan, hiddenBlockMs: 0 };
}

/** Makes a bearer's first FEC plan between packets, so that `ratesOf` finds the work done. */
export async function prepareRates(bearer: Bearer): Promise<void> {
  if (!bearer.fec) return;
  const steps = planFecInSteps(fecSettingsOf(bearer, bearer.fec), { bitrateBps: 0, packetsPerSecond: 0 });
  for (let untilMs = 0; !steps.next().done; ) {
    if (performance.now() < untilMs) continue;
    await nextTurn();
    untilMs = performance.now() + SLICE_MS;
  }
}

function fecSettingsOf(bearer: Bearer, fec: Fec): FecSettings {
  const delayMs = fec.delay ? durationToMs(fec.delay) : 0;
  return { ...fec, delayMs, mtu: bearer.mtu, family: familyOf(bearer), bitrateBps: bearer.bitrateBps };
}

export function claimOf(call: Call, bearer: string, conversationId: string, { claimBps }: Rates): Claim {
  const { name: session, urgency } = call;
  const { group, priority } = call.spec;
  return {
    bearer,
    conversationId,
    session,
    group,
    bitrateBps: Math.min(claimBps, 0xffff_ffff),
    urgency,
    priority,
  };
}

function estimatePacketRate({ service, bitrateBps }: Session): number {
  const full = Math.ceil(bitrateBps / 8 / VIDEO_PAYLOAD_OCTETS);
  if (serviceKindFromProto(service) === "mcptt") return Math.max(full, AUDIO_PACKET_RATE);
  return full + FRAME_RATE + AUDIO_PACKET_RATE;
}
