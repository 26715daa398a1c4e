import type { IpFamily } from "../address.js";
import { MbmsError } from "../errors.js";
import {
  checkFecOti,
  ENTRY_HEADER_OCTETS,
  entrySymbols,
  type FecOti,
  REPAIR_ID_OCTETS,
  SOURCE_ID_OCTETS,
} from "./framing.js";
import { finish, type Sliced } from "./raptor/schedule.js";
import { MIN_SOURCE_SYMBOLS } from "./raptor/code.js";
import { type RepairRule, repairFor } from "./repair-count.js";

/** What an operator states for a bearer. */
export interface FecSettings {
  /** The share of packets that the radio may lose, each on its own. */
  readonly loss: number;
  /** How long a receiver may have to wait for a repaired packet. */
  readonly delayMs: number;
  /** Repair octets for each source octet. Absent or 0, it follows from `loss`. */
  readonly repairRatio?: number;
  /** The largest IP packet. */
  readonly mtu: number;
  readonly bitrateBps: number;
  /** Of the subchannels' addresses. Default: 4. */
  readonly family?: IpFamily;
}

/** The peak of one conversation, all flows together. */
export interface FecTraffic {
  /** Of the UDP payloads: whole RTP packets. */
  readonly bitrateBps: number;
  readonly packetsPerSecond: number;
  /** Default: as large as the MTU allows. */
  readonly maxPacketOctets?: number;
}

export interface FecPlan extends FecOti, RepairRule {
  /** How long a block stays open. The rest of the delay is the time that its repair takes to send. */
  readonly blockMs: number;
  /** The largest UDP payload that fits the MTU with its trailer. */
  readonly maxSourceOctets: number;
  /** The most that repair packets take, with their UDP and IP headers. */
  readonly repairRateBps: number;
  /** The most that source and repair packets take, with trailers and UDP and IP headers. */
  readonly wireRateBps: number;
}

/** Keeps the work on one block well under a millisecond, and holds the largest UDP payload. */
const BLOCK_SYMBOLS = 2048;
const SYMBOL_STEP_OCTETS = 64;
const UDP_IP_OCTETS = { 4: 28, 6: 48 };

/**
 * The parameters that a bearer announces. Small symbols make the code's surplus and the padding cheap;
 * large ones cost less CPU and let a fast conversation fill its delay with one block.
 */
export function planFecOti(settings: FecSettings): FecOti {
  checkRange("loss", settings.loss, Number.MIN_VALUE, 0.5, "above 0 and up to 0.5");
  checkRange("delay", settings.delayMs, 20, 10_000, "20 ms to 10000 ms");
  checkRange("repair ratio", settings.repairRatio ?? 0, 0, 4, "0 to 4");
  checkRange("MTU", settings.mtu, 256, 65535, "256 to 65535");
  checkRange("bearer bit rate", settings.bitrateBps, 1, Number.MAX_SAFE_INTEGER, "above 0");
  const octetsPerDelay = (settings.bitrateBps / 8) * (settings.delayMs / 1000);
  const isFast = octetsPerDelay > 2 * BLOCK_SYMBOLS * SYMBOL_STEP_OCTETS && settings.mtu >= 1000;
  return { symbolSize: (isFast ? 2 : 1) * SYMBOL_STEP_OCTETS, maxSourceSymbols: BLOCK_SYMBOLS };
}

/** The plan for one conversation. Pass the bearer's announced parameters along with its settings. */
export function planFec(settings: FecSettings & Partial<FecOti>, traffic: FecTraffic): FecPlan {
  return finish(planFecInSteps(settings, traffic));
}

/** The first plan for a bearer's settings takes tens of milliseconds, which this lets a caller spread out. */
export function* planFecInSteps(
  settings: FecSettings & Partial<FecOti>,
  traffic: FecTraffic,
): Sliced<FecPlan> {
  const planned = planFecOti(settings);
  const { symbolSize = planned.symbolSize, maxSourceSymbols = planned.maxSourceSymbols } = settings;
  checkFecOti({ symbolSize, maxSourceSymbols });
  checkRange("conversation bit rate", traffic.bitrateBps, 0, Number.MAX_SAFE_INTEGER, "0 or more");
  checkRange("packet rate", traffic.packetsPerSecond, 0, Number.MAX_SAFE_INTEGER, "0 or more");

  const headerOctets = UDP_IP_OCTETS[settings.family ?? 4];
  const room = settings.mtu - headerOctets;
  const maxSourceOctets = room - SOURCE_ID_OCTETS;
  const rule = {
    loss: settings.loss,
    repairRatio: settings.repairRatio ?? 0,
    symbolSize,
    maxRepairSymbols: Math.floor((room - REPAIR_ID_OCTETS) / symbolSize),
    maxPacketSymbols: entrySymbols(maxSourceOctets, symbolSize),
  };
  checkRange("symbol size", symbolSize, 16, room - REPAIR_ID_OCTETS, "16 or more, and within the MTU");
  checkRange(
    "largest block",
    maxSourceSymbols,
    rule.maxPacketSymbols + 1,
    Infinity,
    "more symbols than one packet",
  );

  const largest = Math.min(traffic.maxPacketOctets ?? Infinity, maxSourceOctets);
  const bounds = yield* repairBounds(rule, maxSourceSymbols, entrySymbols(largest, symbolSize), headerOctets);
  const octetRate = traffic.bitrateBps / 8;
  const symbolRate =
    (octetRate + traffic.packetsPerSecond * (ENTRY_HEADER_OCTETS + symbolSize - 1)) / symbolSize;
  const sourceRateBps = 8 * (octetRate + traffic.packetsPerSecond * (SOURCE_ID_OCTETS + headerOctets));

  // Shorter blocks need a larger share of repair, which shortens them again; this settles within a few rounds.
  for (let blockMs = Math.floor(settings.delayMs); ; ) {
    const rates = bounds.map(
      ({ perBlock, perSymbol }) => (perBlock * 1000) / blockMs + perSymbol * symbolRate,
    );
    const repairRateBps = Math.ceil(8 * Math.min(...rates));
    const wireRateBps = Math.ceil(sourceRateBps) + repairRateBps;
    const allowedMs = Math.floor(settings.delayMs / (1 + repairRateBps / wireRateBps));
    if (blockMs <= allowedMs)
      return { ...rule, maxSourceSymbols, blockMs, maxSourceOctets, repairRateBps, wireRateBps };
    blockMs = allowedMs;
  }
}

/** What a conversation takes of the bearer's bit rate. */
export function fecWireRate(settings: FecSettings & Partial<FecOti>, traffic: FecTraffic): number {
  return planFec(settings, traffic).wireRateBps;
}

/** No block's repair takes more octets than `perBlock + perSymbol * K`, and no full block's more than `perSymbol * K`. */
interface RepairBound {
  readonly perBlock: number;
  readonly perSymbol: number;
}

const CACHED_BOUNDS = 256;
const boundsByRule = new Map<string, readonly RepairBound[]>();

/**
 * Lines above the cost of every block that the encoder can make. A block closes either full or after
 * `blockMs`, so each line bounds the rate however the source bunches and sizes its packets.
 */
function* repairBounds(
  rule: RepairRule,
  maxSymbols: number,
  packetSymbols: number,
  headerOctets: number,
): Sliced<readonly RepairBound[]> {
  const key = JSON.stringify([rule, maxSymbols, packetSymbols, headerOctets]);
  const cached = boundsByRule.get(key);
  if (cached) return cached;

  const costs = new Float64Array(maxSymbols + 1);
  for (let largestSymbols = 1; largestSymbols <= packetSymbols; largestSymbols++) {
    // Repair by loss changes only with the number of packets; by ratio, each step is charged from its start.
    for (let first = 1; first <= maxSymbols; first += largestSymbols) {
      const symbols = Math.max(Math.min(first + largestSymbols - 1, maxSymbols), MIN_SOURCE_SYMBOLS);
      const repair = repairFor(rule, { symbols, largestSymbols, octets: symbols * rule.symbolSize });
      const cost =
        repair.packets * (repair.symbolsPerPacket * rule.symbolSize + REPAIR_ID_OCTETS + headerOctets);
      const from = Math.max(first, largestSymbols);
      costs[from] = Math.max(costs[from] ?? 0, cost);
      yield;
    }
  }
  const rises: number[] = [];
  let fullSlope = 0;
  for (let k = 1; k <= maxSymbols; k++) {
    if ((costs[k] ?? 0) > (costs[k - 1] ?? 0)) rises.push(k);
    else costs[k] = costs[k - 1] ?? 0;
    if (k > maxSymbols - packetSymbols) fullSlope = Math.max(fullSlope, (costs[k] ?? 0) / k);
  }
  const bounds = Array.from({ length: 32 }, (_, step) => {
    const perSymbol = fullSlope * 1.1 ** step;
    let perBlock = 0;
    for (const k of rises) perBlock = Math.max(perBlock, (costs[k] ?? 0) - perSymbol * k);
    return { perSymbol, perBlock };
  });
  if (boundsByRule.size >= CACHED_BOUNDS) boundsByRule.clear();
  boundsByRule.set(key, bounds);
  return bounds;
}

function checkRange(name: string, value: number, least: number, most: number, want: string): void {
  if (!(value >= least && value <= most)) {
    throw new MbmsError("FEC_SETTINGS_INVALID", `FEC ${name} is ${value}, want ${want}`);
  }
}
