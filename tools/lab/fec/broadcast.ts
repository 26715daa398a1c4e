import { randomBytes } from "node:crypto";
import {
  FEC_FLOW,
  FecEncoder,
  type FecPlan,
  planFec,
  SOURCE_ID_OCTETS,
} from "../../../lib/protocol/fec/index.js";
import { udpOverheadOctets } from "../../../lib/protocol/ip/index.js";

/** A datagram as it leaves for the bearer. A source packet starts with its number. */
export interface Sent {
  readonly atMs: number;
  readonly isRepair: boolean;
  readonly datagram: Buffer;
}

export const DELAY_MS = 500;

const BITRATE_BPS = 2_000_000;
const FRAME_MS = 40;
const FRAMES_PER_KEYFRAME = 50;
/** A keyframe's size in ordinary frames. */
const KEYFRAME_WEIGHT = 5;
const MAX_PACKET_OCTETS = 1200;

/** The plan for the trial's video on a 4 Mbit/s bearer. A ratio of 0 takes the repair from `loss`. */
export function trialPlan(repairRatio: number, loss = 0.1): FecPlan {
  const settings = { loss, repairRatio, delayMs: DELAY_MS, mtu: 1500, bitrateBps: 4_000_000 };
  return planFec(settings, { bitrateBps: BITRATE_BPS, packetsPerSecond: 225 });
}

/**
 * Sends 2 Mbit/s of video through the real encoder, on a link of the plan's wire rate where repair goes ahead
 * of waiting source packets. Frames vary in size by a quarter either way.
 */
export function* broadcast(plan: FecPlan, packets: number): Generator<Sent> {
  const encoder = new FecEncoder(plan);
  const noise = randomBytes(2 * MAX_PACKET_OCTETS);
  const meanOctets = (BITRATE_BPS / 8000) * FRAME_MS;
  const plainOctets = (meanOctets * FRAMES_PER_KEYFRAME) / (FRAMES_PER_KEYFRAME - 1 + KEYFRAME_WEIGHT);
  let freeAtMs = 0;
  const send = (readyMs: number, isRepair: boolean, datagram: Buffer): Sent => {
    const atMs = Math.max(readyMs, freeAtMs);
    freeAtMs = atMs + ((datagram.length + udpOverheadOctets(4)) * 8000) / plan.wireRateBps;
    return { atMs, isRepair, datagram };
  };
  function* repair(readyMs: number): Generator<Sent> {
    encoder.closeBlock();
    while (encoder.pending) for (const packet of encoder.work()) yield send(readyMs, true, packet);
  }

  for (let frame = 0, number = 0; number < packets; frame++) {
    const weight = frame % FRAMES_PER_KEYFRAME === 0 ? KEYFRAME_WEIGHT : 1;
    // Multiples of the golden ratio spread evenly, and are the same in every run.
    const spread = 0.75 + ((frame * 0.618_033_988_75) % 1) / 2;
    for (let left = Math.round(plainOctets * weight * spread); left > 0 && number < packets; number++) {
      const length = Math.max(12, Math.min(left, MAX_PACKET_OCTETS));
      left -= length;
      const readyMs = Math.max(frame * FRAME_MS, freeAtMs);
      if (encoder.startsBlock(length, readyMs)) yield* repair(Math.min(readyMs, encoder.deadlineMs));
      const datagram = Buffer.from(noise.subarray(number % 997, (number % 997) + length + SOURCE_ID_OCTETS));
      datagram.writeUInt32BE(number);
      const sent = send(readyMs, false, datagram);
      datagram.writeUInt32BE(encoder.add(FEC_FLOW.video, datagram, 0, length, sent.atMs), length);
      yield sent;
    }
  }
  yield* repair(encoder.deadlineMs);
}
