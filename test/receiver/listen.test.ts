import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { packagePath } from "../../lib/platform/package-path.js";
import type { SocketAddress } from "../../lib/protocol/address.js";
import { encodeH264Payloads } from "../../lib/protocol/h264/index.js";
import { UdpFlow } from "../../lib/protocol/ip/index.js";
import { encodeRtp } from "../../lib/protocol/rtp/index.js";
import {
  deriveMaster,
  formatKeyId,
  GroupMediaSender,
  generateTrafficKey,
  SrtcpSender,
} from "../../lib/protocol/srtp/index.js";
import { MulticastReceiver, type ReceiverEvent } from "../../lib/receiver/index.js";
import { DEFAULT_CLIP, readVideo } from "../../tools/lab/media/input.js";
import { describeInNamespace } from "../support/namespace.js";
import {
  announcement,
  control,
  FEC,
  FEC_SUBCHANNEL,
  FecSender,
  GROUP,
  HOST,
  map,
  PORT,
  rtp,
  SUBCHANNEL,
  unmap,
} from "./fixture.js";

const FRAMES = 60;
const frameHashes = (text: string) => text.match(/\b[0-9a-f]{32}$/gm) ?? [];

// The namespace is private, so the default and fixed ports are free.
describeInNamespace(import.meta.url, "listening on real sockets", () => {
  const children: ChildProcess[] = [];
  const socket = createSocket("udp4");
  let directory = "";

  function start(command: string, args: string[]) {
    const child = spawn(command, args, { cwd: directory, stdio: ["ignore", "pipe", "pipe"] });
    children.push(child);
    const run = { stdout: "", stderr: "", child, exit: once(child, "close").then(([code]) => code) };
    child.stdout.on("data", (data) => (run.stdout += data));
    child.stderr.on("data", (data) => (run.stderr += data));
    return run;
  }
  const listen = (flags: string) =>
    start(process.execPath, [packagePath("dist/tools/cli/main.js"), "listen", ...flags.split(" ")]);

  beforeAll(async () => {
    directory = mkdtempSync(join(tmpdir(), "mcxcast-listen-"));
    await once(socket.bind(0, "127.0.0.1"), "listening");
    socket.setMulticastInterface("127.0.0.1");
  });
  afterEach(() => children.splice(0).forEach((child) => child.kill("SIGKILL")));
  afterAll(() => {
    socket.close();
    rmSync(directory, { recursive: true });
  });

  test("ffmpeg decodes every frame of two transmitters on a secure multicast bearer with 5 % loss", async () => {
    const keys = {
      mscck: generateTrafficKey("mscck", "mcvideo"),
      musik: generateTrafficKey("musik", "mcvideo"),
      gmk: generateTrafficKey("gmk", "mcvideo"),
    };
    const rows = Object.entries(keys).map(([type, { key, keyId, rand, csId }]) => ({
      type,
      keyId: formatKeyId(keyId),
      key: key.toString("hex"),
      rand: rand.toString("hex"),
      csId,
    }));
    writeFileSync(join(directory, "keys.json"), JSON.stringify(rows));
    const handset = listen(
      `--subchannel ${HOST}:${PORT.general} --keys keys.json --fec-symbol-size ${FEC.symbolSize} --audio none --once --json`,
    );
    await expect.poll(() => handset.stderr).toContain("ffplay");
    const player = start(
      "ffmpeg",
      `-v error -protocol_whitelist file,udp,rtp -listen_timeout 3600 -probesize 32 -threads 1 -i mcxcast.sdp -fps_mode passthrough -frames:v ${FRAMES} -f framemd5 -`.split(
        " ",
      ),
    );
    await expect
      .poll(() => readFileSync("/proc/net/udp", "utf8"))
      .toContain(`:${(5104).toString(16).toUpperCase()} `);

    const send = ({ host, port }: SocketAddress, datagram: Buffer) => socket.send(datagram, port, host);
    const [mscck, musik] = [
      new SrtcpSender(deriveMaster(keys.mscck)),
      new SrtcpSender(deriveMaster(keys.musik)),
    ];
    send({ host: HOST, port: PORT.general }, mscck.protect(map({ subchannel: FEC_SUBCHANNEL })));
    await expect.poll(() => handset.stdout).toContain('"mapped"');
    let sent = 0;
    const fec = new FecSender((destination, datagram) => sent++ % 20 === 0 || send(destination, datagram));
    const { accessUnits } = await readVideo(DEFAULT_CLIP);
    for (const [ssrc, units] of [accessUnits.slice(0, 30), accessUnits.slice(30, FRAMES + 20)].entries()) {
      const user = new GroupMediaSender(keys.gmk, `sip:user${ssrc}@example.org`);
      let sequence = 65530 - 30_000 * ssrc;
      for (const { nalUnits, displayIndex } of units) {
        for (const [i, payload] of encodeH264Payloads(nalUnits, 1200).entries()) {
          const marker = i === encodeH264Payloads(nalUnits, 1200).length - 1;
          const header = {
            payloadType: 96,
            marker,
            sequence: sequence++ & 0xffff,
            timestamp: 3600 * displayIndex + 1e9 * ssrc,
            ssrc,
          };
          fec.send("video", user.protect(encodeRtp({ ...header, payload })), performance.now());
        }
        await sleep(10);
      }
      fec.flush();
      await sleep(400);
      send({ host: HOST, port: PORT.control }, musik.protect(control("end", { videoSsrc: ssrc })));
      await expect.poll(() => handset.stdout.match(/End Notify/g)).toHaveLength(ssrc + 1);
    }
    send({ host: HOST, port: PORT.control }, mscck.protect(unmap()));

    expect(await player.exit, player.stderr).toBe(0);
    const original = execFileSync("ffmpeg", [
      "-v",
      "error",
      "-i",
      DEFAULT_CLIP,
      "-frames:v",
      `${FRAMES}`,
      "-f",
      "framemd5",
      "-",
    ]);
    expect(frameHashes(player.stdout)).toHaveLength(FRAMES);
    expect(frameHashes(player.stdout)).toEqual(frameHashes(original.toString()));
    expect(await handset.exit, handset.stderr).toBe(0);
    const stats = JSON.parse(handset.stdout.trim().split("\n").at(-1) ?? "");
    expect(stats.lost).toBe(0);
    expect(stats.delivered.repair).toBeGreaterThan(3);
  });

  test("over MB2-U it hands audio on unchanged, hints at a wrong format, and stops at Ctrl-C", async () => {
    const handset = listen(`--subchannel ${HOST}:${PORT.general} --mb2u 127.0.0.1:6000 --service mcptt`);
    const player = createSocket("udp4").bind(5106, "127.0.0.1");
    await expect.poll(() => handset.stderr).toContain("ffplay");
    const tunnel = (port: number, payload: Buffer) => {
      const flow = new UdpFlow({ source: { host: "192.0.2.1", port }, destination: { host: HOST, port } });
      for (const packet of flow.encode(payload)) socket.send(packet, 6000, "127.0.0.1");
    };
    socket.send("not IP", 6000, "127.0.0.1");
    tunnel(
      PORT.general,
      map({ service: "mcptt", subchannel: { ...SUBCHANNEL, video: undefined, controlSsrc: undefined } }),
    );
    tunnel(PORT.audio, rtp(0));
    expect((await once(player, "message"))[0]).toEqual(rtp(0));
    player.close();
    handset.child.kill("SIGINT");
    expect(await handset.exit).toBe(0);
    expect(handset.stdout).toMatch(/on bearer 00000100f110\nreceived:? +1\n[^]*malformed:? +1/);
    expect(handset.stderr).toContain('--audio "96 NAME/RATE"');
  });

  test("it does not overwrite another program's SDP file", async () => {
    writeFileSync(join(directory, "mine.sdp"), "v=0\n");
    const handset = listen(`--subchannel ${HOST}:${PORT.general} --sdp mine.sdp`);
    expect(await handset.exit).toBe(1);
    expect(handset.stderr).toContain("not written by mcxcast listen");
    expect(readFileSync(join(directory, "mine.sdp"), "utf8")).toBe("v=0\n");
  });

  test("the library joins IPv6 groups, and gives up a gap on its own clock", async () => {
    const events: ReceiverEvent[] = [];
    const receiver = new MulticastReceiver({
      interface: "lo",
      onEvent: (event) => events.push(event),
      onError: expect.unreachable,
    });
    const sender = createSocket("udp6");
    await once(sender.bind(0, "::1"), "listening");
    sender.setMulticastInterface("::%lo");
    receiver.announce(announcement());
    socket.send(map({ subchannel: { ...SUBCHANNEL, address: "ff3e::8000:1" } }), PORT.general, HOST);
    await expect.poll(() => events.at(-1)).toMatchObject({ kind: "report", group: GROUP, listening: true });
    for (const n of [0, 2]) sender.send(rtp(n), PORT.video, "ff3e::8000:1");
    await expect.poll(() => receiver.stats).toMatchObject({ lost: 1, delivered: { broadcast: 2 } });
    sender.close();
    receiver.close();
    receiver.close();
  });

  test("a join that fails is never reported as listening", () => {
    const events: ReceiverEvent[] = [];
    const errors: Error[] = [];
    const receiver = new MulticastReceiver({
      interface: "absent0",
      onEvent: (event) => events.push(event),
      onError: (error) => errors.push(error),
    });
    receiver.announce(announcement());
    receiver.close();
    expect(errors.map(({ message }) => message)).toEqual([
      expect.stringMatching(/cannot join 239.192.0.1:40100: no interface "absent0"/),
    ]);
    expect(events.filter(({ kind }) => kind === "report")).toMatchObject([{ listening: false }]);
  });
});
