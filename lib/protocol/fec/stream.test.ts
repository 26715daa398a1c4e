import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  decodeFecOti,
  encodeFecOti,
  FecDecoder,
  FecEncoder,
  type FecPlan,
  planFec,
  raptorEncode,
} from "./index.js";

const { framing } = JSON.parse(readFileSync(new URL("vectors.json", import.meta.url), "utf8"));
const hex = (text: string) => Buffer.from(text, "hex");

const SETTINGS = { loss: 0.05, delayMs: 500, mtu: 1500, bitrateBps: 3e6 };
const TRAFFIC = { bitrateBps: 2e6, packetsPerSecond: 220 };
const PLAN = planFec(SETTINGS, TRAFFIC);
const decoderFor = (plan: FecPlan = PLAN) => new FecDecoder({ ...plan, holdMs: 1000 });

function send(encoder: FecEncoder, payload: Buffer, flow = 1, nowMs = 0): Buffer {
  const wire = Buffer.concat([payload, Buffer.alloc(4)]);
  wire.writeUInt32BE(encoder.add(flow, wire, 0, payload.length, nowMs), payload.length);
  return wire;
}

function drain(encoder: FecEncoder): Buffer[] {
  const packets: Buffer[] = [];
  while (encoder.pending) packets.push(...encoder.work());
  return packets;
}

function encodeBlock(payloads: Buffer[], encoder = new FecEncoder(PLAN)) {
  const source = payloads.map((payload) => send(encoder, payload));
  encoder.closeBlock();
  return { source, repair: drain(encoder) };
}

const numbered = (count: number, octets = 1200, first = 1) =>
  Array.from({ length: count }, (_, i) => Buffer.alloc(octets, first + i));

describe("framing", () => {
  const plan = { ...PLAN, symbolSize: 16, maxRepairSymbols: 2 };

  test("the OTI is the symbol size, then the largest block", () => {
    expect(encodeFecOti({ symbolSize: 32, maxSourceSymbols: 1024 }).toString("base64")).toBe("ACAEAA==");
    expect(decodeFecOti(hex("00200400"))).toEqual({ symbolSize: 32, maxSourceSymbols: 1024 });
    for (const bad of ["002004", "00000400", "00200003", "00202001"]) {
      expect(() => decodeFecOti(hex(bad))).toThrow(expect.objectContaining({ name: "MbmsError" }));
    }
  });

  test("the encoder writes the example's packets", () => {
    const encoder = new FecEncoder(plan, framing.sbn);
    for (const { flowId, payload, wire } of framing.sourcePackets) {
      expect(send(encoder, hex(payload), flowId).toString("hex")).toBe(wire);
    }
    encoder.closeBlock();
    expect(drain(encoder).slice(0, 3)).toEqual(
      framing.repairPackets.map(({ wire }: { wire: string }) => hex(wire)),
    );
  });

  test("the decoder rebuilds an audio packet from the example's packets", () => {
    const decoder = decoderFor(plan);
    const [first, lost, ...rest] = framing.sourcePackets;
    for (const { flowId, payload, wire } of [first, ...rest]) {
      expect(decoder.source(flowId, hex(wire), 0)?.payload).toEqual(hex(payload));
    }
    const recovered = framing.repairPackets.flatMap(({ wire }: { wire: string }) =>
      decoder.repair(hex(wire), 0),
    );
    expect(recovered).toEqual([{ flow: 2, payload: hex(lost.payload) }]);
  });
});

describe("FecEncoder", () => {
  test("a block closes at its deadline or when full, and block numbers wrap", () => {
    const encoder = new FecEncoder(PLAN, 65535);
    const packet = Buffer.alloc(1021);
    const add = (nowMs: number) => encoder.add(1, packet, 0, packet.length, nowMs);
    expect(encoder.deadlineMs).toBe(Infinity);
    expect([add(7), add(8)]).toEqual([0xffff0000, 0xffff0010]);
    expect(encoder.deadlineMs).toBe(7 + PLAN.blockMs);
    expect([6, 7].map((ms) => encoder.startsBlock(10, ms + PLAN.blockMs))).toEqual([false, true]);
    for (let i = 0; i < 128; i++) expect(add(1000)).toBe(16 * i);
    expect(encoder.startsBlock(1, 1000)).toBe(true);
    expect(add(1000)).toBe(0x10000);
  });

  test("work hands out no more packets than asked, all within the MTU", () => {
    const encoder = new FecEncoder(PLAN);
    for (const octets of [1468, 1469, 60_000]) send(encoder, Buffer.alloc(octets, 1));
    encoder.closeBlock();
    while (encoder.pending) {
      const packets = encoder.work(2);
      expect(packets.length).toBeLessThanOrEqual(2);
      for (const packet of packets) expect(packet.length + 28).toBeLessThanOrEqual(1500);
    }
    expect(encoder.stats).toMatchObject({ oversizedPackets: 2, blocks: 1, abandonedBlocks: 0 });
    expect(encoder.stats.repairPackets).toBeGreaterThan(5);
  });

  test("blocks that nobody works on do not pile up, and close drops the rest", () => {
    const encoder = new FecEncoder(PLAN);
    for (let i = 0; i <= 100; i++) send(encoder, Buffer.alloc(100), 1, i * 1000);
    expect(encoder.stats.abandonedBlocks).toBe(84);
    encoder.close();
    expect([encoder.pending, encoder.deadlineMs]).toEqual([false, Infinity]);
  });
});

describe("FecDecoder", () => {
  test.each([0, 12, 61, 62, 1468])(
    "a lone packet of %i octets survives its loss and that of three repair packets",
    (octets) => {
      const payload = Buffer.alloc(octets, 9);
      const decoder = decoderFor();
      const repair = encodeBlock([payload]).repair.slice(3);
      expect(repair.flatMap((packet) => decoder.repair(packet, 0))).toEqual([{ flow: 1, payload }]);
    },
  );

  test("any three losses are repaired, in any order and with duplicates", () => {
    const payloads = fc.array(fc.uint8Array({ minLength: 1, maxLength: 1400, size: "max" }), {
      minLength: 1,
      maxLength: 12,
    });
    fc.assert(
      fc.property(payloads, fc.infiniteStream(fc.nat()), (arrays, random) => {
        const sent = arrays.map((bytes, i) => Buffer.concat([Buffer.of(i), bytes]));
        const { source, repair } = encodeBlock(sent);
        const order = [...source, ...repair].map((wire) => ({ wire, rank: random.next().value }));
        const heard = order.sort((a, b) => a.rank - b.rank).slice(3);
        const decoder = decoderFor();
        const got: Buffer[] = [];
        for (const { wire } of heard.flatMap((packet) => [packet, packet])) {
          const result = source.includes(wire) ? decoder.source(1, wire, 0) : undefined;
          for (const { payload } of result ? [result, ...result.recovered] : decoder.repair(wire, 0)) {
            got[payload.readUInt8(0)] = payload;
          }
        }
        expect(Buffer.concat(got).equals(Buffer.concat(sent))).toBe(true);
        expect(decoder.heldOctets).toBe(0);
      }),
      { numRuns: 40 },
    );
  });

  test("joining in mid-block passes packets on, counts that block, and repairs the next", () => {
    const encoder = new FecEncoder(PLAN);
    const decoder = decoderFor();
    const joined = encodeBlock(numbered(60), encoder);
    for (const wire of joined.source.slice(40))
      expect(decoder.source(1, wire, 0)?.payload).toHaveLength(1200);
    expect(joined.repair.flatMap((wire) => decoder.repair(wire, 0))).toEqual([]);
    const next = encodeBlock(numbered(60), encoder);
    for (const wire of next.source.slice(5)) decoder.source(1, wire, 400);
    expect(next.repair.flatMap((wire) => decoder.repair(wire, 800)).map(({ payload }) => payload[0])).toEqual(
      [1, 2, 3, 4, 5],
    );
    decoder.expire(1001);
    expect(decoder.stats).toMatchObject({ recoveredPackets: 5, repairedBlocks: 1, unrepairedBlocks: 1 });
    expect(decoder.heldOctets).toBe(0);
  });

  test("a sender that restarts on the same block number is not mixed with its former self", () => {
    const decoder = decoderFor();
    for (const wire of encodeBlock(numbered(8)).source) decoder.source(1, wire, 0);
    const { source, repair } = encodeBlock(numbered(8, 1200, 100));
    for (const wire of source.slice(0, 7)) decoder.source(1, wire, 10);
    expect(repair.flatMap((wire) => decoder.repair(wire, 20)).map(({ payload }) => payload[0])).toEqual([
      107,
    ]);
    expect(decoder.stats.conflictingBlocks).toBe(1);
  });

  test("a rebuilt entry that runs past its block is not passed on", () => {
    const block = Buffer.concat([hex("01ffff"), Buffer.alloc(253, 5)]);
    const symbols = raptorEncode(
      block,
      64,
      Array.from({ length: 20 }, (_, i) => 4 + i),
    );
    const decoder = decoderFor();
    expect(decoder.repair(Buffer.concat([hex("000000040004"), symbols]), 0)).toEqual([]);
    decoder.expire(Infinity);
    expect(decoder.stats.unrepairedBlocks).toBe(1);
  });

  test.each([
    ["no symbol", "000000080008", 0],
    ["part of a symbol", "000000080008", 65],
    ["a block under 4 symbols", "000000080003", 64],
    ["a block over the announced size", "0000ff000801", 64],
    ["a source ESI", "000000070008", 64],
    ["ESIs past 65535", "0000ffff0008", 128],
  ])("counts a repair packet with %s as malformed", (_, header, octets) => {
    const decoder = decoderFor();
    decoder.repair(Buffer.concat([hex(header), Buffer.alloc(octets)]), 0);
    expect([decoder.stats.malformedPackets, decoder.heldOctets]).toEqual([1, 0]);
  });

  test("memory stays bounded when every header claims another huge block", () => {
    const decoder = new FecDecoder({ symbolSize: 60_000, maxSourceSymbols: 8192, holdMs: 1e9 });
    const packet = Buffer.concat([hex("000020002000"), Buffer.alloc(60_000)]);
    for (let i = 0; i < 1000; i++) {
      packet.writeUInt16BE(i < 500 ? i : 7, 0);
      packet.writeUInt16BE(8192 + i, 2);
      decoder.repair(packet, 0);
      expect(decoder.heldOctets).toBeLessThanOrEqual(8 << 20);
    }
    expect(decoder.stats.unrepairedBlocks).toBeGreaterThan(400);
  });

  test("arbitrary datagrams are all counted and never throw", () => {
    const small = fc
      .uint8Array({ minLength: 3, maxLength: 3, max: 9 })
      .map(([a = 0, b = 0, c = 0]) => Buffer.of(0, a & 1, 0, b, 0, c));
    const packet = fc.tuple(fc.boolean(), small, fc.uint8Array({ maxLength: 14, max: 3 }));
    fc.assert(
      fc.property(
        fc.integer({ min: 1, max: 4 }),
        fc.array(packet, { maxLength: 60, size: "max" }),
        (symbolSize, packets) => {
          const decoder = new FecDecoder({ symbolSize, maxSourceSymbols: 12, holdMs: 1000 });
          for (const [isRepair, id, body] of packets) {
            if (isRepair) decoder.repair(Buffer.concat([id, body]), 0);
            else decoder.source(1, Buffer.concat([body, id.subarray(0, 4)]), 0);
          }
          const { sourcePackets, repairPackets, malformedPackets } = decoder.stats;
          expect(sourcePackets + repairPackets + malformedPackets).toBe(packets.length);
          decoder.expire(Infinity);
          expect(decoder.heldOctets).toBe(0);
        },
      ),
      { numRuns: 300 },
    );
  });
});
