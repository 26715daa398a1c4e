import { BLOCK_FAILURE, FAILURE_PER_SURPLUS_SYMBOL, type Repair } from "./repair-count.js";

/** The most packets of a block whose repair is worked out from each one's size. */
export const SHORT_BLOCK_PACKETS = 48;

/** The repair ID and UDP over IPv6. With IPv4's shorter header, more but smaller packets cost less still. */
const PACKET_OVERHEAD_OCTETS = 54;

/**
 * Less repair than `bound` for the same chance of failure, where there is such. `bound` takes every packet
 * as the largest, which wastes most on a short block of a few video packets among many of audio. `sizes`
 * are in symbols, and add up to K.
 */
export function trimRepair(
  bound: Repair,
  sizes: readonly number[],
  loss: number,
  symbolSize: number,
): Repair {
  const mostSymbols = bound.packets * bound.symbolsPerPacket;
  const failures = failureByRepairSymbols(sizes, loss, mostSymbols);
  const cost = (packets: number, symbols: number): number =>
    packets * (symbols * symbolSize + PACKET_OVERHEAD_OCTETS);
  let best = bound;
  // Losing a smaller repair packet costs less. Much smaller ones would not be lost one by one.
  for (const symbolsPerPacket of [bound.symbolsPerPacket, Math.ceil(bound.symbolsPerPacket / 2)]) {
    const limit = cost(best.packets, best.symbolsPerPacket);
    const arrived = new Float64Array(Math.floor(mostSymbols / symbolsPerPacket) + 1).fill(1, 0, 1);
    for (let packets = 1; packets < arrived.length && cost(packets, symbolsPerPacket) < limit; packets++) {
      addPacket(arrived, packets, 1, 1 - loss);
      let failure = 0;
      for (let n = 0; n <= packets; n++) failure += (arrived[n] ?? 0) * (failures[n * symbolsPerPacket] ?? 0);
      if (failure > BLOCK_FAILURE) continue;
      best = { packets, symbolsPerPacket };
      break;
    }
  }
  return best;
}

/** The chance that the block is not whole in the end, by the number of repair symbols that arrive. */
function failureByRepairSymbols(sizes: readonly number[], loss: number, most: number): Float64Array {
  const lost = new Float64Array(sizes.reduce((sum, size) => sum + size, 1)).fill(1, 0, 1);
  let total = 0;
  for (const size of sizes) addPacket(lost, (total += size), size, loss);

  const failures = new Float64Array(most + 1);
  let tooFew = 1 - (lost[0] ?? 0);
  let unlucky = 0;
  failures[0] = tooFew;
  for (let symbols = 1; symbols <= most; symbols++) {
    tooFew -= lost[symbols] ?? 0;
    unlucky = unlucky * FAILURE_PER_SURPLUS_SYMBOL + (lost[symbols] ?? 0);
    failures[symbols] = tooFew + unlucky;
  }
  return failures;
}

/** Turns the distribution of a count, now up to `top`, into that of the count plus `size` with the given chance. */
function addPacket(distribution: Float64Array, top: number, size: number, chance: number): void {
  for (let count = top; count >= 0; count--) {
    const from = count >= size ? (distribution[count - size] ?? 0) : 0;
    distribution[count] = (distribution[count] ?? 0) * (1 - chance) + from * chance;
  }
}
