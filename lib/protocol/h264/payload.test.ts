import fc from "fast-check";
import { expect, test } from "vitest";
import { MbmsError } from "../errors.js";
import { decodeH264Payload, encodeH264Payloads } from "./payload.js";
import { H264Rebuilder } from "./rebuilder.js";

const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");

function rebuild(packets: { sequence: number; wire: string; timestamp?: number; marker?: boolean }[]) {
  const rebuilder = new H264Rebuilder();
  return packets
    .flatMap(({ wire, ...rest }) =>
      rebuilder.push({ timestamp: 1, marker: false, payload: hex(wire), ...rest }),
    )
    .concat(rebuilder.flush())
    .map((frame) => frame.nalUnits.map((nal) => nal.toString("hex")));
}

test.each([
  { name: "a unit that just fits, alone", units: ["65 010203"], max: 4, want: ["65 010203"] },
  {
    name: "small units as STAP-A with their highest NRI",
    units: ["06 aa", "48 bb"],
    max: 9,
    want: ["58 0002 06aa 0002 48bb"],
  },
  {
    name: "units apart when STAP-A would not fit",
    units: ["06 aa", "48 bb"],
    max: 8,
    want: ["06aa", "48bb"],
  },
  {
    name: "a large unit as FU-A",
    units: ["65 0102030405"],
    max: 4,
    want: ["7c 85 0102", "7c 05 0304", "7c 45 05"],
  },
])("sends $name", ({ units, max, want }) => {
  expect(encodeH264Payloads(units.map(hex), max)).toEqual(want.map(hex));
});

test.each([
  { name: "an empty payload", wire: "", reason: "H264_PAYLOAD_UNSUPPORTED" },
  { name: "STAP-B", wire: "19 0000 0001 65", reason: "H264_PAYLOAD_UNSUPPORTED" },
  { name: "a STAP-A unit that overruns", wire: "18 0003 65aa", reason: "H264_MALFORMED" },
  { name: "half a STAP-A size", wire: "18 0001 65 00", reason: "H264_MALFORMED" },
  { name: "FU-A without its header", wire: "7c", reason: "H264_MALFORMED" },
])("rejects $name", ({ wire, reason }) => {
  expect(() => decodeH264Payload(hex(wire))).toThrow(expect.objectContaining({ reason }));
});

test("joins fragments across the sequence wrap", () => {
  const packets = [
    { sequence: 65535, wire: "7c 85 01" },
    { sequence: 0, wire: "7c 45 02", marker: true },
  ];
  expect(rebuild(packets)).toEqual([["650102"]]);
});

test("leaves out a unit that lost a fragment, and keeps the rest of its frame", () => {
  const packets = [
    { sequence: 1, wire: "7c 85 01" },
    { sequence: 3, wire: "7c 45 03" },
    { sequence: 4, wire: "65 ff", marker: true },
  ];
  expect(rebuild(packets)).toEqual([["65ff"]]);
});

test("ends a frame whose marker was lost at the next timestamp", () => {
  const packets = [
    { sequence: 1, wire: "41 01" },
    { sequence: 3, wire: "41 02", timestamp: 2, marker: true },
  ];
  expect(rebuild(packets)).toEqual([["4101"], ["4102"]]);
});

test("any access unit comes back whole, in payloads within the limit", () => {
  const nal = fc
    .tuple(fc.nat(3), fc.integer({ min: 1, max: 23 }), fc.uint8Array({ maxLength: 200, size: "max" }))
    .map(([importance, type, data]) => Buffer.from([(importance << 5) | type, ...data]));
  const limit = fc.integer({ min: 3, max: 300 });
  fc.assert(
    fc.property(fc.array(nal, { minLength: 1 }), limit, fc.nat(65535), (nalUnits, max, first) => {
      const payloads = encodeH264Payloads(nalUnits, max);
      const rebuilder = new H264Rebuilder();
      const frames = payloads.flatMap((payload, i) =>
        rebuilder.push({
          sequence: (first + i) & 0xffff,
          timestamp: 9,
          marker: i === payloads.length - 1,
          payload,
        }),
      );
      expect(Math.max(...payloads.map((payload) => payload.length))).toBeLessThanOrEqual(max);
      expect(frames).toEqual([{ timestamp: 9, nalUnits }]);
    }),
  );
});

test("arbitrary payloads decode or raise MbmsError, which the rebuilder counts", () => {
  fc.assert(
    fc.property(fc.constantFrom(0, 1, 24, 25, 28), fc.uint8Array({ max: 4 }), (type, rest) => {
      const payload = Buffer.from([type, ...rest]);
      let malformed = 0;
      try {
        decodeH264Payload(payload);
      } catch (error) {
        expect(error).toBeInstanceOf(MbmsError);
        malformed = 1;
      }
      const rebuilder = new H264Rebuilder();
      rebuilder.push({ sequence: 0, timestamp: 0, marker: true, payload });
      expect(rebuilder.malformedCount).toBe(malformed);
    }),
  );
});
