import { createSocket } from "node:dgram";
import { describe, expect, onTestFinished, test } from "vitest";
import { DiameterClient } from "../../../lib/platform/diameter/index.js";
import type { SocketAddress } from "../../../lib/protocol/address.js";
import { formatFecRequest } from "../../../lib/protocol/diameter/fec-request.js";
import {
  decodeGcsActionAnswer,
  encodeGcsActionRequest,
  type GcsAction,
  MB2C_APPLICATION,
} from "../../../lib/protocol/diameter/index.js";
import { FEC_FLOW, FecDecoder } from "../../../lib/protocol/fec/index.js";
import { UdpDecoder, UdpFlow } from "../../../lib/protocol/ip/index.js";
import { startBmsc } from "./index.js";
import { POLICER_TICK_MS, Policer } from "./policer.js";

describe("the policer at 8 Mbit/s", () => {
  const admitted = (policer: Policer, count: number, nowMs: number) =>
    Array.from({ length: count }, () => policer.admit(1000, nowMs)).filter(Boolean).length;

  test("passes a burst of 100 ms, however long the bearer was idle", () => {
    const policer = new Policer(8_000_000, 0);
    for (let nowMs = 0; nowMs <= 5000; nowMs += POLICER_TICK_MS) policer.tick(nowMs);
    expect(admitted(policer, 500, 5000)).toBe(100);
    expect(admitted(policer, 500, 5010)).toBe(10);
  });

  test("passes what piled up while its own process stalled, and only then", () => {
    const policer = new Policer(8_000_000, 0);
    expect(admitted(policer, 1000, 400)).toBe(500);
    for (let nowMs = 400; nowMs <= 2000; nowMs += POLICER_TICK_MS) policer.tick(nowMs);
    expect(admitted(policer, 1000, 2000)).toBe(100);
  });
});

async function rig() {
  const onAir: { tmgi: string; packet: Buffer }[] = [];
  const bmsc = await startBmsc({ onPacket: (tmgi, packet) => onAir.push({ tmgi, packet }) });
  const socket = createSocket("udp4");
  onTestFinished(async () => {
    socket.close();
    await bmsc.close();
  });
  const send = (packets: Buffer[], to: SocketAddress) =>
    packets.forEach((packet) => socket.send(packet, to.port, to.host));
  return { bmsc, onAir, send };
}

const video = new UdpFlow({
  source: { host: "127.0.0.1", port: 9 },
  destination: { host: "239.1.1.1", port: 5002 },
});

test("a bearer provisioned by hand broadcasts whole IP packets within its rate, and counts the rest", async () => {
  const { bmsc, onAir, send } = await rig();
  const address = await bmsc.provision({ tmgi: "00000100F110", bitrateBps: 8 });
  const packets = Array.from({ length: 20 }, (_, index) => video.encode(Buffer.alloc(972, index))).flat();
  send([Buffer.from("bare RTP would land here"), ...packets], address);
  await expect
    .poll(() => bmsc.bearers())
    .toMatchObject([{ packets: 16, bytes: 16_000, policedPackets: 4, malformedPackets: 1 }]);
  expect(onAir).toEqual(packets.slice(0, 16).map((packet) => ({ tmgi: "00000100f110", packet })));
});

test("FEC that is asked for through MB2-C repairs a lost packet, and a higher Restart-Counter frees all", async () => {
  const { bmsc, onAir, send } = await rig();
  const origin = { host: "gcs.test", realm: "test" };
  const timers = { watchdogMs: 30_000, requestTimeoutMs: 5000, reconnectMs: 100 };
  const node = { identity: origin, application: MB2C_APPLICATION, onRequest: () => undefined, ...timers };
  const client = new DiameterClient({ ...node, peers: [bmsc.address] });
  onTestFinished(() => client.close());
  await expect.poll(() => client.peers()[0]?.identity).toBeDefined();
  const ask = async (action: GcsAction, restartCounter: number) => {
    const envelope = { sessionId: "s", origin, destinationRealm: "test", features: 9, restartCounter };
    return decodeGcsActionAnswer(await client.request(encodeGcsActionRequest({ ...envelope, ...action })));
  };
  const oti = { symbolSize: 64, maxSourceSymbols: 2048 };
  const subchannels = [{ host: "239.1.1.1", videoPort: 5002, audioPort: 5004, repairPort: 5006 }];
  const fecSdp = formatFecRequest({ ...oti, minBufferMs: 200, redundancyPercent: 50, subchannels });
  const qos = {
    qci: 67,
    maxBitrateBps: 1e6,
    guaranteedBitrateBps: 1e6,
    priorityLevel: 5,
    mayPreempt: false,
    preemptible: true,
  };
  const [response] =
    (await ask({ bearers: [{ action: "start", qos, serviceAreas: [1], fecSdp }] }, 1)).bearers ?? [];
  expect(response?.fecResults).toEqual([1]);

  const payloads = Array.from({ length: 20 }, (_, index) => Buffer.alloc(1000, index));
  send(
    payloads.flatMap((payload) => video.encode(payload)),
    { host: "127.0.0.1", port: response?.port ?? 0 },
  );
  const recovered = () => {
    const [udp, decoder] = [new UdpDecoder(), new FecDecoder({ ...oti, holdMs: 1000 })];
    return onAir.slice(1).flatMap(({ packet }) => {
      const { destination, payload } = udp.decode(packet, 0) ?? expect.unreachable();
      return destination.port === 5006
        ? decoder.repair(payload, 0)
        : (decoder.source(FEC_FLOW.video, payload, 0)?.recovered ?? []);
    });
  };
  await expect.poll(recovered).toMatchObject([{ flow: FEC_FLOW.video, payload: payloads[0] }]);

  await ask({}, 1);
  expect(bmsc.bearers()).toMatchObject([{ fec: true, policedPackets: 0 }]);
  await ask({}, 2);
  expect([bmsc.bearers(), bmsc.tmgis()]).toEqual([[], []]);
});
