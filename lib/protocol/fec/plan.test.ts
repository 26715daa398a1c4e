import fc from "fast-check";
import { expect, test } from "vitest";
import { FecEncoder, type FecSettings, planFec, planFecOti } from "./index.js";
import { planFecInSteps } from "./plan.js";
import { repairFor } from "./repair-count.js";
import { trimRepair } from "./short-block.js";

const SETTINGS: FecSettings = { loss: 0.05, delayMs: 500, mtu: 1500, bitrateBps: 3e6 };
const VIDEO = { bitrateBps: 2e6, packetsPerSecond: 220 };

test.each([
  { loss: 0 },
  { loss: 0.6 },
  { loss: Number.NaN },
  { delayMs: 5 },
  { repairRatio: -1 },
  { mtu: 100 },
  { bitrateBps: 0 },
])("refuses %o", (change) => {
  expect(() => planFecOti({ ...SETTINGS, ...change })).toThrow(
    expect.objectContaining({ reason: "FEC_SETTINGS_INVALID" }),
  );
});

test("a fast bearer gets larger symbols, and announced parameters are kept", () => {
  expect(planFecOti(SETTINGS).symbolSize).toBe(64);
  expect(planFecOti({ ...SETTINGS, bitrateBps: 10e6 }).symbolSize).toBe(128);
  const announced = { symbolSize: 48, maxSourceSymbols: 512 };
  expect(planFec({ ...SETTINGS, ...announced }, VIDEO)).toMatchObject(announced);
});

// `least` is what an ideal code needs: the least r for which more than r of n + r packets are lost with a
// chance of at most 1e-6. Raptor needs a few symbols on top.
test.each([
  { loss: 0.05, packets: 1, least: 4 },
  { loss: 0.05, packets: 10, least: 7 },
  { loss: 0.1, packets: 80, least: 28 },
])(
  "$packets packets at a loss of $loss get $least repair packets or a few more",
  ({ loss, packets, least }) => {
    const plan = planFec({ ...SETTINGS, loss }, VIDEO);
    const repair = repairFor(plan, { symbols: 19 * packets, largestSymbols: 19, octets: 1200 * packets });
    expect(repair.symbolsPerPacket).toBe(19);
    expect(repair.packets - least).toBeGreaterThanOrEqual(0);
    expect(repair.packets - least).toBeLessThanOrEqual(2);
  },
);

test("a stated repair ratio is not exceeded, except by a block too short to be repaired with it", () => {
  const plan = planFec({ ...SETTINGS, repairRatio: 0.25 }, VIDEO);
  expect(repairFor(plan, { symbols: 1900, largestSymbols: 19, octets: 120_000 }).packets).toBe(24);
  const lone = { symbols: 19, largestSymbols: 19, octets: 1200 };
  expect(repairFor(plan, lone)).toEqual(repairFor(planFec(SETTINGS, VIDEO), lone));
});

test("new settings are planned in many steps, once, and to the same result", () => {
  const settings = { ...SETTINGS, loss: 0.0731 };
  const begun = planFecInSteps(settings, VIDEO);
  for (let step = 0; step < 1000; step++) expect(begun.next().done).toBe(false);
  const plan = planFec(settings, VIDEO);
  expect(planFecInSteps(settings, VIDEO).next()).toEqual({ done: true, value: plan });
});

test("a block and the sending of its repair fit the delay", () => {
  const plan = planFec({ ...SETTINGS, loss: 0.1 }, VIDEO);
  expect(plan.blockMs * (1 + plan.repairRateBps / plan.wireRateBps)).toBeLessThanOrEqual(500);
  expect(plan.blockMs).toBeGreaterThan(350);
});

test("the encoder keeps within the rate that is charged and the MTU, for any sizes and bunching", () => {
  const settings = fc.record({
    loss: fc.constantFrom(0.01, 0.1, 0.5),
    repairRatio: fc.constantFrom(0, 0, 0.3),
    delayMs: fc.constantFrom(100, 500),
    mtu: fc.constantFrom(256, 1472),
    bitrateBps: fc.constantFrom(1e6, 20e6),
    family: fc.constantFrom(4 as const, 6 as const),
  });
  const sizes = fc.array(fc.oneof(fc.constantFrom(12, 62, 126), fc.integer({ min: 12, max: 1420 })), {
    minLength: 1,
    maxLength: 4,
  });
  const bunching = fc.record({
    packets: fc.constantFrom(1, 3, 40, 150),
    everyMs: fc.constantFrom(20, 130, 600),
  });
  const bytes = Buffer.alloc(1500);
  fc.assert(
    fc.property(settings, sizes, bunching, (bearer, wanted, { packets, everyMs }) => {
      const header = bearer.family === 4 ? 28 : 48;
      const lengths = wanted.map((length) => Math.min(length, bearer.mtu - header - 4));
      const sent = Array.from({ length: 12 * packets }, (_, i) => lengths[i % lengths.length] ?? 0);
      const seconds = (12 * everyMs) / 1000;
      const octets = sent.reduce((sum, length) => sum + length);
      const plan = planFec(bearer, {
        bitrateBps: (8 * octets) / seconds,
        packetsPerSecond: sent.length / seconds,
        maxPacketOctets: Math.max(...lengths),
      });
      const encoder = new FecEncoder(plan);
      let wire = octets + sent.length * (header + 4);
      const drain = () => {
        while (encoder.pending) {
          for (const { length } of encoder.work()) {
            if (length + header > bearer.mtu) throw new Error(`a repair packet of ${length} octets`);
            wire += length + header;
          }
        }
      };
      sent.forEach((length, i) => {
        encoder.add(1, bytes, 0, length, Math.floor(i / packets) * everyMs);
        drain();
      });
      const endMs = Math.max(1000 * seconds, encoder.deadlineMs);
      encoder.closeBlock();
      drain();
      expect((8000 * wire) / endMs).toBeLessThanOrEqual(plan.wireRateBps);
    }),
    { numRuns: 60 },
  );
});

test("a short block of mixed sizes gets less repair, and still meets the chance of failure", () => {
  const sizes = [19, 19, 11, 7, 4, 4, 4, 4, 4, 4, 4, 4];
  const loss = 0.1;
  const bound = repairFor(planFec({ ...SETTINGS, loss }, VIDEO), {
    symbols: 88,
    largestSymbols: 19,
    octets: 5000,
  });
  const { packets, symbolsPerPacket } = trimRepair(bound, sizes, loss, 64);
  expect(packets * symbolsPerPacket).toBeLessThan(0.8 * bound.packets * bound.symbolsPerPacket);

  // Every pattern of lost source packets, against every number of repair packets that arrive.
  const choose = (n: number, k: number): number => (k === 0 ? 1 : (choose(n - 1, k - 1) * n) / k);
  const failure = (sent: number) => {
    let sum = 0;
    for (let pattern = 1; pattern < 2 ** sizes.length; pattern++) {
      const lost = sizes.filter((_, i) => (pattern >> i) & 1);
      const chance = loss ** lost.length * (1 - loss) ** (sizes.length - lost.length);
      const missing = lost.reduce((total, size) => total + size);
      for (let n = 0; n <= sent; n++) {
        const arrives = choose(sent, n) * (1 - loss) ** n * loss ** (sent - n);
        sum += chance * arrives * Math.min(1, 0.6 ** (n * symbolsPerPacket - missing));
      }
    }
    return sum;
  };
  expect(failure(packets)).toBeLessThanOrEqual(1e-6);
  expect(failure(packets - 1)).toBeGreaterThan(1e-6);
});
