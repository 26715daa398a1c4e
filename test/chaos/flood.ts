// A process that floods one loopback port for a bounded time. It tells its parent its own port, is told
// where and what to send, and answers with the number of packets sent.
import { once } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { openUdpEngine } from "../../lib/platform/udp/engine.js";

const MAX_MS = 10_000;
const MAX_PACKETS = 10_000_000;

const engine = openUdpEngine({ onBatch() {} });
const socket = engine.open({ host: "127.0.0.1", port: 0 });
process.send(socket.port);
const [{ floods, durationMs }] = await once(process, "message");
const targets = floods.map(({ port, hex }) => ({
  peerId: engine.retainPeer({ host: "127.0.0.1", port }),
  packet: Buffer.from(hex, "hex"),
}));

const endMs = performance.now() + Math.min(durationMs, MAX_MS);
for (let sent = 0; performance.now() < endMs && sent < MAX_PACKETS; await nextTurn()) {
  for (const { peerId, packet } of targets) {
    for (let count = 0; count < 256; count++, sent++) engine.sendBuffer(socket.id, peerId, packet);
  }
  engine.flush();
}
process.send(engine.stats().sentPackets, () => process.exit(0));
