import { expect, test } from "vitest";
import { Counter, Ledger } from "../handset/tally.js";
import { planVideo } from "../media/programme.js";
import { Transmitter } from "../media/transmitter.js";
import { randomLoss } from "../radio/loss.js";
import { Recording } from "./recording.js";

// The demo's verdict rests on these judges, so each is shown to notice each kind of fault.

/** Three frames of two packets each. */
function send() {
  const accessUnits = [0, 2, 1].map((displayIndex) => ({
    displayIndex,
    nalUnits: [Buffer.alloc(2000, 0x41)],
  }));
  const programme = planVideo(
    { accessUnits, pictureRate: 25 },
    { minMs: 0, maxMs: 1000, packetsPerSecond: 1000 },
  );
  const transmitter = new Transmitter("sip:camera@example.org");
  const packets = programme.payloads
    .filter(({ media }) => media === "video")
    .map((timed) => transmitter.packetOf(timed));
  return { recording: new Recording([{ programme, transmitter }]), packets };
}

test.each([
  { name: "nothing wrong", order: [0, 1, 2, 3, 4, 5], intact: 3 },
  { name: "a lost fragment", order: [0, 1, 3, 4, 5], intact: 2 },
  { name: "a frame out of order", order: [0, 1, 4, 5, 2, 3], intact: 2 },
  { name: "a frame twice in place of another", order: [0, 1, 0, 1, 4, 5], intact: 2 },
  { name: "a changed octet", order: [0, 1, 2, 3, 4, 5], damaged: 4, intact: 2 },
])("a recording with $name has $intact intact frames", ({ order, damaged, intact }) => {
  const { recording, packets } = send();
  packets[damaged ?? -1]?.writeUInt8(0, 100);
  for (const packet of order.flatMap((index) => packets[index] ?? [])) recording.push("video", packet);
  expect(recording.intact.video).toBe(intact);
});

test("a tally tells loss, also of the last packet, from duplicates and overlap", () => {
  const { packets } = send();
  const ledger = new Ledger();
  const counter = new Counter(ledger);
  const at = (index: number) => packets[index] ?? Buffer.alloc(0);
  for (const packet of packets) ledger.record(packet);
  for (const index of [0, 1]) counter.arrived("unicast", at(index));
  for (const index of [1, 2, 2]) counter.arrived("broadcast", at(index));
  counter.delivered("unicast", at(0), 0);
  counter.delivered("unicast", at(1), 10);
  counter.delivered("broadcast", at(2), 80);
  counter.delivered("repair", at(4), 90);
  expect(counter.read()).toMatchObject({
    ...{ unicast: 2, broadcast: 1, repaired: 1 },
    ...{ missing: [3, 5], duplicates: 1, overlap: 1, longestGapMs: 70 },
  });
});

test("radio loss has the rate asked for, repeats with its seed, and differs between handsets", () => {
  const pattern = (seed: string) => Array.from({ length: 20_000 }, randomLoss(0.05, seed));
  const [first, second] = [pattern("1 a"), pattern("1 b")];
  expect(pattern("1 a").join()).toBe(first.join());
  expect(first.filter(Boolean).length / 20_000).toBeCloseTo(0.05, 2);
  expect(first.filter((lost, i) => lost && second[i]).length).toBeLessThan(100);
});
