import {
  FEC_FLOW,
  FecDecoder,
  type FecPlan,
  REPAIR_ID_OCTETS,
  SOURCE_ID_OCTETS,
} from "../../../lib/protocol/fec/index.js";
import { entrySymbols } from "../../../lib/protocol/fec/framing.js";
import { randomLoss } from "../radio/loss.js";
import { broadcast, DELAY_MS, type Sent } from "./broadcast.js";

/** Decides for each packet in turn whether the radio loses it. */
export type Radio = () => boolean;

export interface Outcome {
  readonly packets: number;
  /** Source packets that the radio lost. */
  readonly lost: number;
  /** Of those, the ones that were not rebuilt within the delay. */
  readonly residual: number;
  /** Repair octets for each source octet. */
  readonly repairRatio: number;
  /** The longest time from a lost packet's sending to its repair. */
  readonly maxDelayMs: number;
}

/** With this many symbols beyond K, decoding fails less than once in 10^10 blocks. */
const SURE_SURPLUS = 48;
const SAMPLE_PACKETS = 30_000;

/** Gilbert's model: runs of lost packets with a mean length of `meanRun`. */
export function burstLoss(fraction: number, meanRun: number, seed: string): Radio {
  const begins = randomLoss(fraction / (1 - fraction) / meanRun, `${seed} begins`);
  const ends = randomLoss(1 / meanRun, `${seed} ends`);
  let isFading = false;
  return () => (isFading = isFading ? !ends() : begins());
}

/** Puts every packet through the encoder, the radio and the decoder, and checks each rebuilt one. */
export function fullTrial(plan: FecPlan, radio: Radio, packets: number): Outcome {
  const decoder = new FecDecoder({ ...plan, holdMs: 2 * DELAY_MS });
  const missing = new Map<number, Sent>();
  const octets = { source: 0, repair: 0 };
  let [lost, inTime, maxDelayMs] = [0, 0, 0];
  for (const sent of broadcast(plan, packets)) {
    const { atMs, isRepair, datagram } = sent;
    if (isRepair) octets.repair += datagram.length;
    else octets.source += datagram.length - SOURCE_ID_OCTETS;
    if (radio()) {
      if (isRepair) continue;
      missing.set(datagram.readUInt32BE(), sent);
      lost++;
      continue;
    }
    for (const payload of decode(decoder, sent)) {
      const original = missing.get(payload.readUInt32BE());
      if (!original?.datagram.subarray(0, -SOURCE_ID_OCTETS).equals(payload))
        throw new Error("a rebuilt packet is wrong");
      missing.delete(payload.readUInt32BE());
      maxDelayMs = Math.max(maxDelayMs, atMs - original.atMs);
      if (atMs - original.atMs <= DELAY_MS) inTime++;
    }
  }
  return { packets, lost, residual: lost - inTime, repairRatio: octets.repair / octets.source, maxDelayMs };
}

/**
 * A faster measure of the share of packets that stay lost. It sends a sample of real blocks over and over,
 * and decodes only those whose fate the count of received symbols leaves open.
 */
export function quickTrials(plan: FecPlan): (radio: Radio, packets: number) => number {
  const blocks: Sent[][] = [];
  for (const sent of broadcast(plan, SAMPLE_PACKETS)) {
    const { datagram, isRepair } = sent;
    (blocks[datagram.readUInt16BE(isRepair ? 0 : datagram.length - SOURCE_ID_OCTETS)] ??= []).push(sent);
  }
  const symbolsOf = ({ datagram: { length }, isRepair }: Sent): number =>
    isRepair
      ? (length - REPAIR_ID_OCTETS) / plan.symbolSize
      : entrySymbols(length - SOURCE_ID_OCTETS, plan.symbolSize);

  return (radio, packets) => {
    let [sentPackets, residual] = [0, 0];
    for (let i = 0; sentPackets < packets; i++) {
      const heard: Sent[] = [];
      let [lost, surplus] = [0, 0];
      for (const sent of blocks[i % blocks.length] ?? []) {
        if (!sent.isRepair) sentPackets++;
        if (!radio()) {
          heard.push(sent);
          if (sent.isRepair) surplus += symbolsOf(sent);
        } else if (!sent.isRepair) {
          lost++;
          surplus -= symbolsOf(sent);
        }
      }
      if (surplus >= SURE_SURPLUS) continue;
      const decoder = new FecDecoder({ ...plan, holdMs: Infinity });
      residual += lost - (surplus < 0 ? 0 : heard.flatMap((sent) => decode(decoder, sent)).length);
    }
    return residual / sentPackets;
  };
}

function decode(decoder: FecDecoder, { atMs, isRepair, datagram }: Sent): Buffer[] {
  const recovered = isRepair
    ? decoder.repair(datagram, atMs)
    : decoder.source(FEC_FLOW.video, datagram, atMs)?.recovered;
  return (recovered ?? []).map(({ payload }) => payload);
}
