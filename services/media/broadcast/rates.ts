import type { Claim } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { type Bearer, Fec_Encoder } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { Session } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { durationToMs, serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import { type IpFamily, ipFamily } from "../../../lib/protocol/address.js";
import { type FecPlan, planFec } from "../../../lib/protocol/fec/index.js";
import { udpOverheadOctets } from "../../../lib/protocol/ip/index.js";
import type { Call } from "../call/call.js";

const RTP_HEADER_OCTETS = 12;
const AUDIO_PACKET_RATE = 50;
/** Each video frame ends in a short packet. */
const FRAME_RATE = 30;
const VIDEO_PAYLOAD_OCTETS = 1100;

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
  const { fec, mtu } = bearer;
  if (!fec) return { claimBps: plainBps, sendBps: plainBps, fecPlan: undefined, hiddenBlockMs: 0 };

  const delayMs = fec.delay ? durationToMs(fec.delay) : 0;
  const plan = planFec(
    { ...fec, delayMs, mtu, family, bitrateBps: bearer.bitrateBps },
    { bitrateBps, packetsPerSecond },
  );
  const claimBps = Math.ceil(plan.wireRateBps);
  return fec.encoder === Fec_Encoder.BMSC
    ? { claimBps, sendBps: plainBps, fecPlan: undefined, hiddenBlockMs: delayMs }
    : { claimBps, sendBps: claimBps, fecPlan: plan, hiddenBlockMs: 0 };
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
