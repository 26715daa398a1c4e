import { execFileSync } from "node:child_process";
import fc from "fast-check";
import { expect, test } from "vitest";
import { MbmsError } from "../errors.js";
import { decodeH264Stream } from "./access-unit.js";
import { decodeAnnexB } from "./annex-b.js";

const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");

function x264(frames: number, rate: number, params: string, extra: string[] = []): Buffer {
  const source = ["-f", "lavfi", "-i", `testsrc=size=64x80:rate=${rate}`, "-frames:v", `${frames}`];
  const coding = ["-pix_fmt", "yuv420p", ...extra, "-c:v", "libx264", "-x264-params", params];
  return execFileSync("ffmpeg", ["-v", "error", ...source, ...coding, "-f", "h264", "-"]);
}

/** For each picture in stream order, where ffmpeg's decoder shows it. */
function displayOrderOf(stream: Buffer): number[] {
  const query = ["-v", "error", "-f", "h264", "-show_entries", "frame=pkt_pos", "-of", "json", "-"];
  const { frames } = JSON.parse(execFileSync("ffprobe", query, { input: stream }).toString());
  const positions: number[] = frames.map((frame: { pkt_pos: string }) => Number(frame.pkt_pos));
  return positions.toSorted((a, b) => a - b).map((position) => positions.indexOf(position));
}

test("splits at short and long start codes and drops the padding", () => {
  expect(decodeAnnexB(hex("0000000001 67aa 000001 68bb 0000 00000001 000001 65000003 01 00"))).toEqual(
    ["67aa", "68bb", "6500000301"].map(hex),
  );
});

test.each([
  { name: "one frame", frames: 1, rate: 25, params: "bframes=0" },
  {
    name: "slices, delimiters and SEI",
    frames: 9,
    rate: 30,
    params: "bframes=0:slices=4:aud=1:pic-struct=1",
  },
  { name: "B-pyramids across the order count's wrap", frames: 90, rate: 50, params: "bframes=3:b-adapt=0" },
  {
    name: "open groups of pictures",
    frames: 30,
    rate: 10,
    params: "bframes=2:b-adapt=0:keyint=8:open-gop=1",
  },
  { name: "interlacing and several keyframes", frames: 20, rate: 25, params: "tff=1:b-adapt=0:keyint=7" },
  { name: "4:4:4", frames: 8, rate: 12, params: "cqm=jvt:b-adapt=0", extra: ["-pix_fmt", "yuv444p"] },
])("finds the pictures, order and rate that ffmpeg does with $name", ({ frames, rate, params, extra }) => {
  const bytes = x264(frames, rate, params, extra);
  const { accessUnits, pictureRate } = decodeH264Stream(bytes);
  expect(accessUnits.map((unit) => unit.displayIndex)).toEqual(displayOrderOf(bytes));
  expect(accessUnits.flatMap((unit) => unit.nalUnits)).toEqual(decodeAnnexB(bytes));
  expect(pictureRate).toBe(rate);
});

test.each([
  { name: "nothing", wire: "" },
  { name: "an MP4 file", wire: "00000020 66747970" },
  { name: "MPEG-2 video", wire: "000001 b3 1400f0" },
  { name: "H.265", wire: "00000001 4001 0c01 00000001 4201 0101 00000001 0201 d0" },
  { name: "a slice without parameter sets", wire: "00000001 65 8884" },
])("rejects $name", ({ wire }) => {
  expect(() => decodeH264Stream(hex(wire))).toThrow(expect.objectContaining({ reason: "H264_MALFORMED" }));
});

test("a damaged stream gives each picture a place of its own, or raises MbmsError", () => {
  const clean = x264(6, 25, "b-adapt=0", ["-bsf:v", "filter_units=remove_types=6"]);
  const damage = fc.array(fc.tuple(fc.oneof(fc.nat(50), fc.nat(clean.length - 1)), fc.nat(255)));
  fc.assert(
    fc.property(damage, (changes) => {
      const bytes = Buffer.from(clean);
      for (const [at, octet] of changes) bytes[at] = octet;
      let places: number[];
      try {
        places = decodeH264Stream(bytes).accessUnits.map((unit) => unit.displayIndex);
      } catch (error) {
        expect(error).toBeInstanceOf(MbmsError);
        return;
      }
      expect(places.toSorted((a, b) => a - b)).toEqual([...places.keys()]);
    }),
    { numRuns: 500 },
  );
});
