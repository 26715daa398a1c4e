import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { deriveMaster, generateTrafficKey, readSrtcpTrailer } from "../../protocol/srtp/index.js";
import { Secret } from "../config/secret.js";
import { HeldVersion } from "./held-version.js";
import { type IndexBlock, IndexBlocks } from "./index-blocks.js";
import { Sealer } from "./sealer.js";

const BASE = 2 ** 30;

describe("index blocks", () => {
  test("every SSRC's indexes rise and stay inside the blocks, whatever the order of events", () => {
    const step = fc.oneof(
      { weight: 8, arbitrary: fc.constantFrom(0, 1, 4096, 0xffffffff) },
      fc.constantFrom("now" as const, "next" as const),
    );
    fc.assert(
      fc.property(fc.array(step, { size: "large" }), (steps) => {
        const [blocks, last] = [new IndexBlocks(), new Map<number, number>()];
        for (const action of steps) {
          if (typeof action === "string") {
            // Other edges have the gaps.
            blocks.add({ first: Math.max(BASE, blocks.ceiling + 4), count: 4 }, action);
            continue;
          }
          const ready = blocks.ready;
          const index = blocks.take(action);
          if (index === undefined) {
            if (ready) throw new Error("ready, but gave no index");
            continue;
          }
          if (index <= (last.get(action) ?? BASE - 1) || index % 8 >= 4)
            throw new Error(`bad index ${index}`);
          last.set(action, index);
        }
      }),
    );
  });

  test("one block serves many more SSRCs than it has indexes, and one that returns goes on", () => {
    const blocks = new IndexBlocks();
    blocks.add({ first: BASE, count: 1000 }, "next");
    expect(blocks.take(7)).toBe(BASE);
    for (let ssrc = 8; ssrc < 200_000; ssrc++) blocks.take(ssrc);
    expect(blocks.wantsBlock).toBe(false);
    expect(blocks.take(7)).toBeGreaterThan(BASE);
  });

  test("the next block is wanted at half, and nothing is given once it fails to come", () => {
    const blocks = new IndexBlocks();
    blocks.add({ first: BASE, count: 4 }, "next");
    const seen = Array.from({ length: 5 }, () => [blocks.take(1), blocks.wantsBlock]);
    expect(seen).toEqual([
      [BASE, false],
      [BASE + 1, true],
      [BASE + 2, true],
      [BASE + 3, true],
      [undefined, true],
    ]);
  });

  test("a block that overlaps an earlier one is refused", () => {
    const blocks = new IndexBlocks();
    blocks.add({ first: BASE, count: 4 }, "next");
    expect(blocks.add({ first: BASE + 3, count: 4 }, "now")).toBe(false);
  });
});

test("a renewal is not satisfied by a reservation that began before it", async () => {
  const answers: ((block: IndexBlock) => void)[] = [];
  const version = new HeldVersion("keys/k", "musik", deriveMaster(generateTrafficKey("musik", "mcptt")), {
    reserve: () => new Promise((resolve) => answers.push(resolve)),
    runningLow: () => {},
  });
  const nextIndex = () =>
    readSrtcpTrailer(version.protect(Buffer.from("80cc000100000001", "hex")) ?? Buffer.of())?.index;

  const first = version.topUp();
  version.renew();
  const renewed = version.topUp();
  answers[0]?.({ first: BASE, count: 100 });
  await first;
  expect(nextIndex()).toBe(BASE);
  await expect.poll(() => answers.length).toBe(2);
  answers[1]?.({ first: BASE + 500, count: 100 });
  await renewed;
  expect(nextIndex()).toBe(BASE + 500);
});

test("a sealed value opens only with its secret, use and context, and unchanged", () => {
  const secret = new Secret("a".repeat(32));
  const sealer = new Sealer(secret, "storage");
  const plain = Buffer.from("sixteen octets!!");
  const sealed = sealer.seal(plain, "here");
  expect(sealed.includes(plain)).toBe(false);
  expect(sealer.open(sealed, "here")).toEqual(plain);
  expect(sealer.open(sealed, "there")).toBeUndefined();
  expect(new Sealer(secret, "transport").open(sealed, "here")).toBeUndefined();
  expect(new Sealer(new Secret("b".repeat(32)), "storage").open(sealed, "here")).toBeUndefined();
  for (let place = 0; place < sealed.length; place++) {
    expect(sealer.open(sealed.subarray(0, place), "here")).toBeUndefined();
    expect(
      sealer.open(Buffer.from(sealed).fill(~sealed.readUInt8(place), place, place + 1), "here"),
    ).toBeUndefined();
  }
});
