import { REPAIR_ID_OCTETS } from "./framing.js";

/** The chance that a block cannot be rebuilt at the stated loss. */
export const BLOCK_FAILURE = 1e-6;

/** With m symbols beyond K, decoding fails with a chance below 0.6^m. Trials give about 0.5^m. */
export const FAILURE_PER_SURPLUS_SYMBOL = 0.6;

const FAILURE_BY_SURPLUS = Float64Array.from({ length: 48 }, (_, m) => FAILURE_PER_SURPLUS_SYMBOL ** m);
/** Smaller packets are counted in groups, which keeps the sums short and repair packets worth their headers. */
const MAX_COUNTED_PACKETS = 256;
const CACHED_LOSSES = 64;

/** What decides a block's repair. */
export interface RepairRule {
  readonly loss: number;
  /** 0 works the repair out from `loss`. */
  readonly repairRatio: number;
  readonly symbolSize: number;
  /** The symbols that fit a repair packet within the MTU. */
  readonly maxRepairSymbols: number;
  /** The symbols of the largest source packet that fits the MTU. */
  readonly maxPacketSymbols: number;
}

export interface BlockShape {
  readonly symbols: number;
  /** The symbols of its largest packet. */
  readonly largestSymbols: number;
  /** Its packets' octets, without padding. */
  readonly octets: number;
}

export interface Repair {
  readonly packets: number;
  readonly symbolsPerPacket: number;
}

/**
 * The repair for one block. The radio loses packets, not symbols, so the block is taken as made of its
 * largest packet alone, and repair packets are of that size too.
 */
export function repairFor(rule: RepairRule, block: BlockShape): Repair {
  const grouped = Math.min(Math.ceil(block.symbols / MAX_COUNTED_PACKETS), rule.maxRepairSymbols);
  const unit = Math.max(Math.min(block.largestSymbols, rule.maxPacketSymbols), grouped);
  const symbolsPerPacket = Math.min(unit, rule.maxRepairSymbols);
  const forLoss = (packets: number): number => packetsForLoss(rule.loss, unit, symbolsPerPacket, packets);
  if (rule.repairRatio === 0) return { packets: forLoss(Math.ceil(block.symbols / unit)), symbolsPerPacket };

  // A share of a short block is too little to repair anything, so no block gets less than a lone packet needs.
  const share = (rule.repairRatio * block.octets) / (symbolsPerPacket * rule.symbolSize + REPAIR_ID_OCTETS);
  return { packets: Math.max(Math.floor(share), forLoss(1)), symbolsPerPacket };
}

/** Repair packets by loss, pair of packet sizes and number of source packets. */
const tablesByLoss = new Map<number, Map<number, number[]>>();

function packetsForLoss(loss: number, unit: number, repairUnit: number, sourcePackets: number): number {
  let tables = tablesByLoss.get(loss);
  if (!tables) {
    if (tablesByLoss.size >= CACHED_LOSSES) tablesByLoss.clear();
    tablesByLoss.set(loss, (tables = new Map<number, number[]>()));
  }
  const key = (unit << 14) | repairUnit;
  let table = tables.get(key);
  if (!table) tables.set(key, (table = [0]));
  while (table.length <= sourcePackets) {
    let repair = table.at(-1) ?? 0;
    while (failureChance(loss, table.length, unit, repair, repairUnit) > BLOCK_FAILURE) repair++;
    table.push(repair);
  }
  return table[sourcePackets] ?? 0;
}

/** Sums over the binomial count of lost packets. Source packets, the larger kind, are taken to go first. */
function failureChance(
  loss: number,
  source: number,
  unit: number,
  repair: number,
  repairUnit: number,
): number {
  const sent = source + repair;
  // Fewer losses than this leave a surplus that never fails.
  const first = Math.max(1, Math.floor((repair * repairUnit - FAILURE_BY_SURPLUS.length) / unit));
  const ways = logFactorial(sent) - logFactorial(first) - logFactorial(sent - first);
  let chance = Math.exp(ways + first * Math.log(loss) + (sent - first) * Math.log1p(-loss));
  let failure = 0;
  for (let lost = first; lost <= sent && failure <= BLOCK_FAILURE; lost++) {
    if (lost > sent * loss && chance < BLOCK_FAILURE / 10_000) break;
    const surplus = (repair - lost) * repairUnit - Math.min(lost, source) * (unit - repairUnit);
    failure += chance * (FAILURE_BY_SURPLUS[Math.max(surplus, 0)] ?? 0);
    chance *= (loss * (sent - lost)) / ((1 - loss) * (lost + 1));
  }
  return failure;
}

const logFactorials = [0];

function logFactorial(n: number): number {
  while (logFactorials.length <= n)
    logFactorials.push((logFactorials.at(-1) ?? 0) + Math.log(logFactorials.length));
  return logFactorials[n] ?? 0;
}
