import { createHash, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import wabt from "wabt";
import { assemble } from "./assembler.js";
import { codeFor, writeLtColumns } from "./code.js";
import { buildEquations } from "./equations.js";
import { KERNEL } from "./kernel.js";
import { raptorDecode, raptorEncode } from "./raptor.js";
import { encodingSchedule, finish, solve } from "./schedule.js";
import { SYSTEMATIC_INDEXES, V0, V1 } from "./tables.js";

interface Case {
  K: number;
  T: number;
  repair: Record<string, string>;
}

const vectors: { cases: Case[]; tablesSha256: string[] } = JSON.parse(
  readFileSync(new URL("../vectors.json", import.meta.url), "utf8"),
);

function sourceBlock(octets: number): Buffer {
  let x = 1;
  return Buffer.from(Array.from({ length: octets }, () => (x = (x * 48271) % 2147483647) % 256));
}

const range = (count: number, first = 0) => Array.from({ length: count }, (_, i) => first + i);

function receive(block: Buffer, size: number, esis: number[]): Map<number, Buffer> {
  const symbols = raptorEncode(block, size, esis);
  return new Map(esis.map((esi, i) => [esi, symbols.subarray(i * size, (i + 1) * size)]));
}

/** Plain elimination on rows of bits. */
function hasFullRank(k: number, esis: number[]): boolean {
  const { starts, items, rows, columns } = buildEquations(codeFor(k), esis);
  const basis: bigint[] = [];
  for (let row = 0; row < rows; row++) {
    let bits = [...items.subarray(starts[row], starts[row + 1])].reduce(
      (sum, c) => sum ^ (1n << BigInt(c)),
      0n,
    );
    for (const other of basis) if ((bits ^ other) < bits) bits ^= other;
    if (bits !== 0n) basis.push(bits);
  }
  return basis.length === columns;
}

test("the tables are those of RFC 5053", () => {
  const bigEndian = [V0, V1].map((table) => Buffer.from(table.slice().buffer).swap32());
  bigEndian.push(Buffer.from(SYSTEMATIC_INDEXES.slice().buffer).swap16());
  expect(bigEndian.map((bytes) => createHash("sha256").update(bytes).digest("hex"))).toEqual(
    vectors.tablesSha256,
  );
});

test.each(vectors.cases)("K = $K gives the repair symbols of other encoders", ({ K, T, repair }) => {
  const symbols = raptorEncode(sourceBlock(K * T), T, Object.keys(repair).map(Number));
  expect(symbols.toString("hex")).toBe(Object.values(repair).join(""));
});

test.each(vectors.cases.filter(({ repair }) => Object.keys(repair).length > 10))(
  "K = $K decodes from the repair symbols of other encoders",
  ({ K, T, repair }) => {
    const block = sourceBlock(K * T);
    const received = new Map(
      Object.entries(repair).map(([esi, hex]) => [Number(esi), Buffer.from(hex, "hex")]),
    );
    for (const esi of range(K - 3, 3)) received.set(esi, block.subarray(esi * T, (esi + 1) * T));
    expect(raptorDecode(K, T, received)?.equals(block)).toBe(true);
  },
);

test("the code is systematic", () => {
  // Every K takes a minute or two: set MCXCAST_TEST_EVERY_K=1.
  const sizes = range(8189, 4).filter((k) => process.env.MCXCAST_TEST_EVERY_K || k < 300 || k % 521 === 5);
  const source = sourceBlock(8192 * 2);
  for (const k of sizes) {
    const block = source.subarray(0, 2 * k);
    expect(raptorEncode(block, 2, range(k)).equals(block), `K = ${k}`).toBe(true);
  }
}, 600_000);

test("each octet of a symbol is coded on its own, whatever the symbol size", () => {
  for (const size of [1, 15, 16, 17, 64, 127, 128, 339]) {
    const block = randomBytes(20 * size);
    const column = (bytes: Buffer, at: number) => bytes.filter((_, i) => i % size === at);
    const repair = raptorEncode(block, size, range(9, 20));
    for (const at of range(size)) {
      expect([...column(repair, at)]).toEqual([...raptorEncode(column(block, at), 1, range(9, 20))]);
    }
  }
});

test("decoding succeeds exactly when plain elimination does", () => {
  const outcomes = new Set<boolean>();
  const trial = fc.integer({ min: 4, max: 90 }).chain((k) => {
    const esis = fc.shuffledSubarray(range(2 * k + 8), { minLength: k - 1, maxLength: k + 4 });
    return fc.tuple(fc.constant(k), esis);
  });
  fc.assert(
    fc.property(trial, ([k, esis]) => {
      const block = sourceBlock(k * 5);
      const solvable = hasFullRank(k, esis);
      outcomes.add(solvable);
      expect(raptorDecode(k, 5, receive(block, 5, esis))).toEqual(solvable ? block : undefined);
    }),
    { numRuns: 300 },
  );
  expect(outcomes.size).toBe(2);
});

test("the largest block decodes from repair symbols alone", () => {
  const block = sourceBlock(8192 * 4);
  expect(raptorDecode(8192, 4, receive(block, 4, range(8192 + 30, 8192)))?.equals(block)).toBe(true);
});

test("symbols picked to be dense are given up instead of eliminated at cubic cost", () => {
  const code = codeFor(2048);
  const dense = range(63000, 2048).filter((esi) => writeLtColumns(code, esi, new Uint16Array(40), 0) > 10);
  expect(finish(solve(code, dense.slice(0, 2100)))).toBeUndefined();
});

test("a schedule is built in slices once, then comes from the cache", () => {
  expect([...encodingSchedule(777)].length).toBeGreaterThan(2);
  expect([...encodingSchedule(777)]).toHaveLength(0);
});

test.each([
  [3 * 16, 16],
  [8193, 1],
  [65, 16],
  [64, 0],
])("refuses a block of %i octets in symbols of %i", (octets, size) => {
  expect(() => raptorEncode(Buffer.alloc(octets), size, [9])).toThrow(
    expect.objectContaining({ reason: "FEC_BLOCK_INVALID" }),
  );
});

test("our assembler gives the same module as wabt", async () => {
  const text = `(module
    (func (export "run") ${KERNEL.params.map((name) => `(param $${name} i32)`).join(" ")}
      ${Object.entries(KERNEL.locals)
        .map(([name, type]) => `(local $${name} ${type})`)
        .join(" ")}
      ${KERNEL.body})
    (memory (export "memory") 1))`;
  const tool = await wabt();
  const print = (bytes: Uint8Array) => tool.readWasm(bytes, {}).toText({});
  expect(print(assemble(KERNEL))).toBe(print(tool.parseWat("kernel.wat", text).toBinary({}).buffer));
});
