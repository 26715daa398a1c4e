import { execFile, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test, vi } from "vitest";
import { deriveMaster, GroupMediaReceiver, type TrafficKey } from "../../lib/protocol/srtp/index.js";
import { DEFAULT_CLIP } from "../../tools/lab/media/input.js";
import { buildLibsrtp } from "../support/libsrtp.js";
import { decodedFrames, gapsMs, isApp, isRtp, median, readCapture, titleOf } from "./capture.js";
import { CLI, runDemo, scratch } from "./run-demo.js";

// Each run is a cluster of its own, and spends most of its time waiting on the call's clock.
vi.setConfig({ maxConcurrency: 3, testTimeout: 150_000 });

async function synthesise(name: string, args: string): Promise<string> {
  const path = join(scratch(), name);
  await promisify(execFile)("ffmpeg", [...`-v error -f lavfi -i ${args}`.split(" "), path]);
  return path;
}

/** Handsets' files are compared with each other first, so that ffmpeg decodes each distinct one once. */
async function framesOfEach(paths: string[]): Promise<string[][]> {
  const contents = paths.map((path) => readFileSync(path));
  const distinct = paths.filter((_, i) => contents.findIndex((other) => contents[i]?.equals(other)) === i);
  return Promise.all(distinct.map(decodedFrames));
}

test.concurrent.for([
  {
    egress: "mb2u",
    name: "B-frames, slices, delimiters and SEI",
    source:
      "testsrc2=size=320x240 -frames:v 150 -x264-params bframes=3:slices=3:aud=1:pic-struct=1:keyint=40",
  },
  {
    egress: "multicast",
    name: "one huge frame",
    source: "testsrc2=size=640x480,noise=alls=100 -frames:v 1 -qp 1",
  },
])("carries $name over $egress, once, to every handset", async ({ egress, source }, { expect }) => {
  const input = await synthesise("input.h264", source);
  const run = await runDemo(["--input", input, "--members", "8", "--listeners", "6", "--egress", egress]);
  const { handsets, problems, emergency, acks, airtime } = run.report;
  expect(problems, run.story).toEqual([]);
  expect(run.code).toBe(0);
  expect(await framesOfEach(run.files("h264"))).toEqual([await decodedFrames(input)]);

  const paths = handsets.map(
    ({ packets }) => `${packets.unicast > 0 ? "u" : ""}${packets.broadcast > 0 ? "b" : ""}`,
  );
  expect(paths, run.story).toEqual(["b", "b", "b", "ub", "ub", "ub", "u", "u"]);
  expect(emergency).toEqual({ packets: 1, byBroadcast: 6, bySip: 2 });
  expect(acks.fromEdge).toBeGreaterThan(0);
  expect(acks.fromEdge + acks.fromHandsets).toBe(acks.asked);
  expect(airtime.savedFraction).toBeGreaterThan(0.3);

  const all = await readCapture(run.pcap);
  const air = all.filter(({ onAir }) => onAir);
  expect(new Set(air.map(({ overMb2u, ttl }) => (overMb2u ? "mb2u" : `multicast ${ttl}`)))).toEqual(
    new Set([egress === "mb2u" ? "mb2u" : "multicast 0"]),
  );
  expect(airtime.broadcastBytes).toBeLessThanOrEqual(
    air.reduce((sum, { payload }) => sum + payload.length, 0),
  );

  const hexOf = (datagrams: typeof all) =>
    datagrams.filter(isRtp).map(({ payload }) => payload.toString("hex"));
  const sent = new Set(hexOf(all.filter(({ onAir }) => !onAir)));
  expect(hexOf(air).length).toBe(sent.size);
  expect(hexOf(air).filter((packet) => !sent.delete(packet)).length).toBe(0);

  const titled = (title: string) =>
    air.filter((datagram) => isApp(datagram) && titleOf(datagram.payload) === title);
  const [maps, unmaps] = [titled("MCV3/0"), titled("MCV3/1")];
  const media = all.filter(isRtp);
  expect(maps[0]?.atMs).toBeLessThan(media[0]?.atMs ?? 0);
  expect(maps.at(-1)?.atMs).toBeGreaterThan(media.at(-1)?.atMs ?? Infinity);
  expect(Math.abs(median(gapsMs(maps)) - 500)).toBeLessThan(25);
  expect(unmaps).toHaveLength(4);
  expect(Math.abs(median(gapsMs(unmaps)) - 200)).toBeLessThan(40);
  expect(unmaps[0]?.atMs).toBeGreaterThan(maps.at(-1)?.atMs ?? Infinity);
  // The first Media Transmission Notification finds nobody listening yet; the emergency brings a second.
  // Then come Transmission End Notify, Transmission Idle and Group Dynamic Data Notify.
  expect(["MCV1/6", "MCV1/14", "MCV1/15", "MCNC/0"].map((title) => titled(title).length)).toEqual([
    1, 1, 1, 1,
  ]);
});

test.concurrent("with --secure --fec --loss 0.05 nothing is lost, and only keys.json opens the capture", async ({
  expect,
  onTestFinished,
}) => {
  const run = await runDemo(["--secure", "--fec", "--loss", "0.05"]);
  expect(run.report.problems, run.story).toEqual([]);
  expect(run.code).toBe(0);
  expect(await framesOfEach(run.files("h264"))).toEqual([await decodedFrames(DEFAULT_CLIP)]);
  expect(run.report.handsets.map(({ packets }) => packets.repaired > 0)).toEqual([
    ...Array(6).fill(true),
    false,
    false,
  ]);

  const keys: (TrafficKey & { type: string })[] = JSON.parse(
    readFileSync(join(run.out, "keys.json"), "utf8"),
    (name, value) =>
      name === "keyId"
        ? Number.parseInt(value, 16)
        : name === "key" || name === "rand"
          ? Buffer.from(value, "hex")
          : value,
  );
  expect(keys.map(({ type }) => type).sort()).toEqual([
    ...Array(8).fill("csk"),
    "gmk",
    "mscck",
    "musik",
    "spk",
  ]);
  const all = await readCapture(run.pcap);

  const libsrtp = buildLibsrtp();
  onTestFinished(() => libsrtp.close());
  const control = all.filter(isApp).map(({ payload }) => payload);
  const opened = keys.flatMap((key) => {
    const packets = control.filter((payload) => payload.readUInt32BE(payload.length - 4) === key.keyId);
    const results = libsrtp.run("unprotect", "rtcp", deriveMaster(key), packets);
    return results.map((clear) => `${key.type} ${typeof clear === "string" ? clear : titleOf(clear)}`);
  });
  expect(opened).toHaveLength(control.length);
  // Paging is sent only if the first grant finds the call still on unicast.
  expect([...new Set(opened)].filter((title) => title !== "mscck MCV3/2").sort()).toEqual([
    ...["csk MCV1/22", "csk MCV1/30", "csk MCV1/31", "csk MCV2/4"],
    ...["mscck MCV3/0", "mscck MCV3/1"],
    ...["musik MCNC/0", "musik MCV1/14", "musik MCV1/15", "musik MCV1/6"],
    ...["spk MCV1/22", "spk MCV1/30", "spk MCV1/31", "spk MCV2/4"],
  ]);

  const media = new GroupMediaReceiver(keys.filter(({ type }) => type === "gmk"));
  const results = all
    .filter((datagram) => !datagram.onAir && isRtp(datagram))
    .map(({ payload }) => media.unprotect(payload));
  expect(new Set(results.filter((result) => typeof result === "string"))).toEqual(new Set(["replayed"]));
  const parameterSet = readFileSync(DEFAULT_CLIP).subarray(4, 20);
  expect(results.some((clear) => typeof clear !== "string" && clear.includes(parameterSet))).toBe(true);
  expect(readFileSync(run.pcap).includes(parameterSet)).toBe(false);
});

test.concurrent("with --loss 0.05 and no FEC, listeners miss frames and the demo fails", async ({
  expect,
}) => {
  const run = await runDemo(["--loss", "0.05"]);
  expect(run.code).toBe(1);
  expect(run.story).toMatch(/6 handsets missed \d+ frames/);
  const whole = run.report.handsets.map(({ videoFrames }) => videoFrames.intact === 200);
  expect(whole).toEqual([...Array(6).fill(false), true, true]);
  expect(await decodedFrames(run.files("h264")[0] ?? "")).not.toEqual(await decodedFrames(DEFAULT_CLIP));
});

test.concurrent("--service mcptt carries a file's sound through two talk bursts", async ({ expect }) => {
  const input = await synthesise("input.wav", "anoisesrc=duration=6:sample_rate=8000:seed=1 -c:a pcm_mulaw");
  const run = await runDemo(["--service", "mcptt", "--input", input, "--members", "4", "--listeners", "3"]);
  expect(run.report.problems, run.story).toEqual([]);
  expect(await framesOfEach(run.files("wav"))).toEqual([await decodedFrames(input)]);

  const air = (await readCapture(run.pcap)).filter(({ onAir }) => onAir);
  const titles = air.filter(isApp).map(({ payload }) => titleOf(payload));
  // Floor Taken and Floor Idle, twice. The first Floor Taken here is the emergency's.
  expect(titles.filter((title) => title.startsWith("MCPT"))).toEqual([
    "MCPT/2",
    "MCPT/5",
    "MCPT/2",
    "MCPT/5",
  ]);
  expect(titles.filter((title) => title === "MCMC/1")).toHaveLength(4);
  expect(new Set(air.filter(isRtp).map(({ payload }) => payload.readUInt32BE(8))).size).toBe(2);
});

test.concurrent("Ctrl-C in mid-call leaves no process and no file", async ({ expect }) => {
  const directory = scratch();
  const demo = spawn(process.execPath, [CLI, "demo"], { env: { ...process.env, TMPDIR: directory } });
  const exited = once(demo, "exit");
  let story = "";
  demo.stdout.on("data", (text) => (story += text));
  demo.stderr.on("data", (text) => (story += text));
  let children: string[];
  try {
    await expect.poll(() => story, { timeout: 90_000 }).toContain("Sending");
    children = readFileSync(`/proc/${demo.pid}/task/${demo.pid}/children`, "utf8").trim().split(" ");
  } finally {
    demo.kill("SIGINT");
  }
  expect(await exited).toEqual([1, null]);
  expect(story).toMatch(/interrupted; the cluster is stopped\n$/);
  expect(children.length).toBeGreaterThanOrEqual(6);
  const runs = (pid: string) => existsSync(`/proc/${pid}/fd/0`);
  await expect.poll(() => children.filter(runs)).toEqual([]);
  expect(readdirSync(directory)).toEqual([]);
});

test.each([
  { args: "--members 2 --listeners 3", message: "--listeners 3 is more than --members 2" },
  { args: "--loss 5", message: "such as 0.05 for 5%" },
  { args: "--service mcptt --fec", message: "--fec needs --service mcvideo" },
  { args: "--out /dev/null/x", message: "--out needs a folder" },
])("refuses $args before it starts anything", ({ args, message }) => {
  const { status, stdout, stderr } = spawnSync(process.execPath, [CLI, "demo", ...args.split(" ")], {
    encoding: "utf8",
  });
  expect({ status, stdout }).toEqual({ status: 1, stdout: "" });
  expect(stderr).toContain(message);
});
