import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { encodeMulaw, encodeWavHeader } from "./audio.js";
import { DEFAULT_CLIP, readAudio, readVideo } from "./input.js";
import { peakRate, planVideo } from "./programme.js";

const directory = mkdtempSync(join(tmpdir(), "mcxcast-media-"));
afterAll(() => rmSync(directory, { recursive: true }));

const limits = { minMs: 6000, maxMs: 12_000, packetsPerSecond: 1000 };

function file(name: string, content: Buffer | string): string {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

function streamOf(frames: number, octets: number) {
  const nalUnits = [Buffer.alloc(octets, 0x65)];
  return {
    pictureRate: 25,
    accessUnits: Array.from({ length: frames }, (_, displayIndex) => ({ nalUnits, displayIndex })),
  };
}

test("ffmpeg reads our WAV file back to within one µ-law step", () => {
  const samples = Array.from({ length: 1000 }, (_, i) => i * 65 - 32_500);
  const input = Buffer.concat([encodeWavHeader(samples.length), Buffer.from(samples.map(encodeMulaw))]);
  const decoded = execFileSync("ffmpeg", "-v error -i - -f s16le -".split(" "), { input });
  expect(decoded.length).toBe(2 * samples.length);
  const wrong = samples.filter(
    (sample, i) => Math.abs(decoded.readInt16LE(2 * i) - sample) > Math.abs(sample) / 32 + 8,
  );
  expect(wrong).toEqual([]);
});

test("copies H.264 out of an MP4 file, whatever its name", async () => {
  const path = join(directory, "-concat: it's.mp4");
  execFileSync("ffmpeg", ["-v", "error", "-i", DEFAULT_CLIP, "-c", "copy", `file:${path}`]);
  const lastUnits = async (from: string) =>
    (await readVideo(from)).accessUnits.map((unit) => unit.nalUnits.at(-1)?.toString("hex"));
  expect(await lastUnits(path)).toEqual(await lastUnits(DEFAULT_CLIP));
});

test("encodes other video that also begins with a start code", async () => {
  const mpeg2 = execFileSync(
    "ffmpeg",
    "-v error -f lavfi -i testsrc=size=65x49 -frames:v 7 -f mpeg2video -".split(" "),
  );
  expect((await readVideo(file("old.h264", mpeg2))).accessUnits).toHaveLength(7);
});

test.each([
  { name: "a missing file", read: () => readVideo(join(directory, "none")), message: /no such file/ },
  { name: "a directory", read: () => readVideo(directory), message: /on a directory/ },
  { name: "an empty file", read: () => readVideo(file("empty", "")), message: /is empty/ },
  { name: "text", read: () => readVideo(file("notes", "hello")), message: /cannot read video/ },
  { name: "video where sound is wanted", read: () => readAudio(DEFAULT_CLIP), message: /no track/ },
])("says what is wrong with $name", async ({ read, message }) => {
  await expect(read()).rejects.toThrow(message);
});

test.each([
  { name: "one frame is stretched", frames: 1, octets: 500, seconds: 6 },
  { name: "8 s play as they are", frames: 200, octets: 500, seconds: 8 },
  { name: "five minutes are hurried", frames: 7500, octets: 500, seconds: 12 },
  { name: "20,000 packets keep to the packet rate", frames: 200, octets: 119_000, seconds: 20 },
])("$name", ({ frames, octets, seconds }) => {
  const programme = planVideo(streamOf(frames, octets), limits);
  expect(programme.durationMs / 1000).toBeCloseTo(seconds, 1);
  expect(programme.frames.video.size).toBe(frames);
});

test("the peak rate is that of a huge keyframe, not the mean", () => {
  const { bitrateBps } = peakRate([planVideo(streamOf(1, 2_000_000), limits)]);
  // It leaves at 1,000 packets of 1,200 octets a second.
  expect(bitrateBps).toBeGreaterThan(9_600_000);
  expect(bitrateBps).toBeLessThan(1.5 * 9_600_000);
});
