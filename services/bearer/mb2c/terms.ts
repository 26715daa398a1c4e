import { type Bearer, Fec_Encoder } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { durationToMs } from "../../../lib/platform/grpc/values.js";
import { formatFecRequest } from "../../../lib/protocol/diameter/fec-request.js";
import type { Qos } from "../../../lib/protocol/diameter/index.js";
import { subchannelsOf } from "../records/addresses.js";
import { digestOf } from "../records/digest.js";

/** What the BM-SC is asked for a bearer. */
export interface Terms {
  readonly qos: Qos;
  readonly serviceAreas: readonly number[];
  readonly fecSdp: string | undefined;
  /**
   * A digest of what needs a new activation to change. A modification may not change the QCI or the
   * rate; it may change the FEC, but not at the moment at which the announcement does.
   */
  readonly fixed: string;
  /** A digest of the rest. */
  readonly modifiable: string;
}

const known = new WeakMap<Bearer, Terms>();

export function termsOf(spec: Bearer): Terms {
  const terms = known.get(spec) ?? workOut(spec);
  known.set(spec, terms);
  return terms;
}

function workOut(spec: Bearer): Terms {
  const { qci, bitrateBps, serviceAreas, egress } = spec;
  const {
    priorityLevel = 0,
    mayPreempt = false,
    preemptible = false,
  } = egress?.$case === "mb2c" ? egress.value : {};
  const fecSdp = fecSdpOf(spec);
  return {
    qos: {
      qci,
      maxBitrateBps: bitrateBps,
      guaranteedBitrateBps: bitrateBps,
      priorityLevel,
      mayPreempt,
      preemptible,
    },
    serviceAreas,
    fecSdp,
    fixed: digestOf([qci, bitrateBps, fecSdp]),
    modifiable: digestOf([serviceAreas, priorityLevel, mayPreempt, preemptible]),
  };
}

function fecSdpOf({ fec, subchannelRange }: Bearer): string | undefined {
  if (fec?.encoder !== Fec_Encoder.BMSC || !fec.delay || !subchannelRange) return undefined;
  return formatFecRequest({
    symbolSize: fec.symbolSize,
    maxSourceSymbols: fec.maxSourceSymbols,
    minBufferMs: durationToMs(fec.delay),
    redundancyPercent: Math.max(1, Math.round(100 * fec.repairRatio)),
    subchannels: subchannelsOf(subchannelRange),
  });
}
