import { execFile, execFileSync } from "node:child_process";
import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { promisify } from "node:util";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { describeInNamespace } from "../../../test/support/namespace.js";
import { ipFamily } from "../../protocol/address.js";
import {
  openUdpEngine,
  type UdpBackend,
  type UdpEngine,
  type UdpEngineOptions,
  UNKNOWN_PEER,
} from "./engine.js";

const BACKENDS: UdpBackend[] = ["native", "dgram"];
const LOCAL = { host: "127.0.0.1", port: 0 };
const ROOMY = { ...LOCAL, receiveBufferBytes: 200_000 };

interface Packet {
  readonly socketId: number;
  readonly peerId: number;
  readonly offset: number;
  readonly bytes: Buffer;
}

type OnPacket = (packet: Packet, engine: UdpEngine, index: number) => void;

function start(backend: UdpBackend, onPacket?: OnPacket, options: Partial<UdpEngineOptions> = {}) {
  const packets: Packet[] = [];
  const engine = openUdpEngine({
    backend,
    ...options,
    onBatch(count) {
      for (let index = 0; index < count; index++) {
        const [socketId = 0, peerId = 0, offset = 0, length = 0] = engine.received.subarray(index * 4);
        const packet = {
          socketId,
          peerId,
          offset,
          bytes: Buffer.from(engine.slab.subarray(offset, offset + length)),
        };
        if (packets.length < 20_000) packets.push(packet);
        onPacket?.(packet, engine, index);
      }
    },
  });
  onTestFinished(() => engine.close());
  return { engine, packets };
}

/** The far end: a plain socket that keeps what it gets. */
async function remote(host = "127.0.0.1") {
  const socket: Socket = createSocket({
    type: ipFamily(host) === 6 ? "udp6" : "udp4",
    recvBufferSize: 1 << 20,
  });
  const got: Buffer[] = [];
  socket.on("message", (bytes) => got.push(bytes));
  await once(socket.bind(0, host), "listening");
  onTestFinished(() => void socket.close());
  return { socket, got, address: { host, port: socket.address().port }, texts: () => got.map(String) };
}

/** Puts packets into receive buffers without giving the event loop a turn. */
function blaster() {
  const { engine } = start("native");
  const { id } = engine.open(LOCAL);
  return (to: { host: string; port: number }, count: number, bytes = Buffer.from("x")) => {
    const peer = engine.retainPeer(to);
    for (let sent = 0; sent < count; sent++) engine.sendBuffer(id, peer, bytes);
    engine.flush();
  };
}

const echo: OnPacket = ({ socketId, peerId, offset, bytes }, engine) =>
  engine.send(socketId, peerId, offset, bytes.length);
const descriptors = () => readdirSync("/proc/self/fd").length;

/** Runs module code that has `openUdpEngine` in a process with few descriptors, and returns its output. */
async function runScript(code: string): Promise<string> {
  const module = `import { openUdpEngine } from ${JSON.stringify(new URL("engine.ts", import.meta.url))};${code}`;
  const node = [process.execPath, "--import=tsx", "--input-type=module", "-e", module];
  const { stdout } = await promisify(execFile)("sh", ["-c", 'ulimit -n 128; exec "$@"', "sh", ...node]);
  return stdout;
}

test("auto takes the add-on", () => {
  const engine = openUdpEngine({ onBatch() {} });
  engine.close();
  expect(engine).toMatchObject({ backend: "native", fallbackCause: undefined });
});

describe.each(BACKENDS)("%s", (backend) => {
  test.each(["127.0.0.1", "::1"])("carries datagrams of every size whole on %s", async (host) => {
    const { engine } = start(backend, echo);
    const far = await remote(host);
    const socket = engine.open({ ...ROOMY, host });
    engine.retainPeer(far.address);
    const sent = [0, 1, 1200, 9000, 65_507].map((length) => Buffer.alloc(length, `${length}-`));
    for (const bytes of sent) far.socket.send(bytes, socket.port, host);
    await expect.poll(() => far.got.length).toBe(5);
    expect(Buffer.concat(far.got).equals(Buffer.concat(sent))).toBe(true);
    expect(engine.stats()).toMatchObject({
      receivedPackets: 5,
      receivedBytes: 75_708,
      sentPackets: 5,
      sentBytes: 75_708,
    });
  });

  test.each(["127.0.0.1", "::1"])("knows a peer on %s only while it is retained", async (host) => {
    const sources: unknown[] = [];
    const { engine, packets } = start(backend, (_packet, self, index) => sources.push(self.sourceOf(index)));
    const far = await remote(host);
    const socket = engine.open({ host, port: 0 });
    const nextPeerId = async () => {
      const before = packets.length;
      far.socket.send("x", socket.port, host);
      await expect.poll(() => packets.length).toBe(before + 1);
      return packets[before]?.peerId;
    };
    expect(await nextPeerId()).toBe(UNKNOWN_PEER);
    const id = engine.retainPeer(far.address);
    expect(engine.retainPeer({ ...far.address, host: host === "::1" ? "0:0::0001" : host })).toBe(id);
    // Enough others to make the table grow, and to share the peer's bucket.
    const others = Array.from({ length: 3000 }, (_, n) =>
      engine.retainPeer({ host: "127.0.0.9", port: n + 1 }),
    );
    expect(Math.max(...others)).toBe(3000);
    engine.releasePeer(id);
    expect(await nextPeerId()).toBe(id);
    for (const other of others) engine.releasePeer(other);
    expect(await nextPeerId()).toBe(id);
    engine.releasePeer(id);
    expect(await nextPeerId()).toBe(UNKNOWN_PEER);
    expect(sources).toEqual(Array(4).fill(far.address));
    expect(engine.stats().peers).toBe(0);
  });

  test("keeps the order of interleaved sends for each socket and peer", async () => {
    const { engine, packets } = start(backend);
    const sockets = [0, 1, 2].map(() => engine.open(ROOMY));
    const peers = sockets.map((socket) => engine.retainPeer(socket));
    const routes = fc.array(fc.tuple(fc.nat(2), fc.nat(2)), { minLength: 1, maxLength: 300, size: "max" });
    const holds = fc.asyncProperty(routes, async (sends) => {
      packets.length = 0;
      for (const [n, [from, to]] of sends.entries())
        engine.sendBuffer(from, peers[to] ?? -1, Buffer.from(`${n}`));
      await expect.poll(() => packets.length, { interval: 1 }).toBe(sends.length);
      const byRoute = (a: number[], b: number[]) =>
        String(a.slice(0, 2)).localeCompare(String(b.slice(0, 2)));
      const got = packets.map(({ peerId, socketId, bytes }) => [peerId, socketId, Number(bytes)]);
      expect(got.sort(byRoute)).toEqual(sends.map((route, n) => [...route, n]).sort(byRoute));
    });
    await fc.assert(holds, { numRuns: 20 });
  });

  test("sends more than its queue and its scratch space hold, unharmed", async () => {
    const { engine, packets } = start(backend);
    const sockets = Array.from({ length: 100 }, () => engine.open(ROOMY));
    const peers = sockets.map((socket) => engine.retainPeer(socket));
    for (let n = 0; n < 6000; n++) {
      const length = n < 5000 ? 8 : 1200;
      const offset = engine.reserve(length);
      engine.slab.fill(Math.floor(n / 100), offset, offset + length);
      engine.send(n % 100, peers[n % 100] ?? -1, offset, length);
    }
    await expect.poll(() => packets.length).toBe(6000);
    const next = new Uint8Array(100);
    const wrong = packets.filter(({ socketId, bytes }) => {
      const turn = next[socketId]++;
      return !bytes.equals(Buffer.alloc(turn < 50 ? 8 : 1200, turn));
    });
    expect(wrong).toEqual([]);
  });

  test("counts each failed send by errno and sends the rest", async () => {
    const { engine } = start(backend);
    const far = await remote();
    const { id } = engine.open(LOCAL);
    const peer = engine.retainPeer(far.address);
    engine.sendBuffer(id, peer, Buffer.from("first"));
    engine.send(99, peer, 0, 1);
    engine.send(id, UNKNOWN_PEER, 0, 1);
    engine.send(id, peer, engine.slab.length, 1);
    engine.send(id, peer, 0, -1);
    engine.send(id, engine.retainPeer(LOCAL), 0, 1);
    engine.sendBuffer(id, peer, Buffer.alloc(65_508));
    engine.sendBuffer(id, peer, Buffer.alloc(70_000));
    engine.sendBuffer(id, peer, Buffer.from("last"));
    await expect.poll(far.texts).toEqual(["first", "last"]);
    expect(engine.stats().sendErrors).toEqual({
      EBADF: 1,
      EDESTADDRREQ: 1,
      EFAULT: 2,
      EINVAL: 1,
      EMSGSIZE: 2,
    });
  });

  test("sends what was queued before a socket, a peer or the engine goes", async () => {
    const { engine } = start(backend);
    const far = await remote();
    for (const last of ["socket", "peer", "engine"]) {
      const socket = engine.open(LOCAL);
      const peer = engine.retainPeer(far.address);
      engine.sendBuffer(socket.id, peer, Buffer.from(last));
      if (last === "engine") engine.close();
      if (last === "socket") socket.close();
      engine.releasePeer(peer);
    }
    await expect.poll(far.texts).toEqual(["socket", "peer", "engine"]);
  });

  test("reuses ids, but not within a batch", async () => {
    const during: number[] = [];
    const { engine } = start(backend, () => {
      socket.close();
      engine.releasePeer(peer);
      during.push(engine.open(LOCAL).id, engine.retainPeer(LOCAL));
    });
    const socket = engine.open(LOCAL);
    const peer = engine.retainPeer(socket);
    engine.sendBuffer(socket.id, peer, Buffer.from("x"));
    await expect.poll(() => during).toEqual([1, 1]);
    expect([engine.open(LOCAL).id, engine.retainPeer(socket)]).toEqual([0, 0]);
    socket.close();
    expect(engine.stats().sockets).toBe(2);
  });

  test("can be closed from a batch, and then holds no descriptor", async () => {
    const blast = blaster();
    const before = descriptors();
    const { engine, packets } = start(backend, (_packet, self) => self.close());
    const socket = engine.open(LOCAL);
    expect(descriptors() - before).toBe(engine.stats().descriptors);
    blast(socket, 1);
    await expect.poll(() => packets.length).toBe(1);
    expect(descriptors()).toBe(before);
    socket.close();
    expect(() => engine.open(LOCAL)).toThrow(expect.objectContaining({ reason: "UDP_UNAVAILABLE" }));
  });

  test("names the errno of a failed open and leaves nothing behind", () => {
    const { engine } = start(backend);
    const { port } = engine.open(LOCAL);
    const before = descriptors();
    const failure = (fields: object) => expect.objectContaining(fields);
    expect(() => engine.open({ ...LOCAL, port })).toThrow(
      failure({
        reason: "PORT_IN_USE",
        message: `cannot bind UDP 127.0.0.1:${port}: EADDRINUSE (address already in use)`,
      }),
    );
    expect(() => engine.open({ host: "192.0.2.77", port: 0 })).toThrow(failure({ code: "EADDRNOTAVAIL" }));
    const via = (name: string, ttl = 0) => ({ ...LOCAL, multicast: { interface: name, ttl } });
    expect(() => engine.open(via("192.0.2.77"))).toThrow(failure({ code: "EADDRNOTAVAIL" }));
    expect(() => engine.open(via("absent0"))).toThrow(failure({ code: "ENODEV" }));
    expect(() => engine.open(via("lo", 256))).toThrow(failure({ reason: "SOCKET_INVALID" }));
    expect(() => engine.open({ ...LOCAL, port: 65_536 })).toThrow(failure({ reason: "ADDRESS_INVALID" }));
    expect(() => engine.open({ host: "localhost", port: 0 })).toThrow(failure({ reason: "ADDRESS_INVALID" }));
    expect(descriptors()).toBe(before);
    expect(engine.open(LOCAL).id).toBe(1);
  });

  test("names EMFILE and recovers, survives a batch that throws, and lets the process end", async () => {
    const output = await runScript(`
      let batches = 0;
      const engine = openUdpEngine({ backend: "${backend}", onBatch() { throw new Error("batch " + ++batches); } });
      const open = () => engine.open({ host: "127.0.0.1", port: 0 });
      const sockets = [];
      console.log("start");
      try { while (sockets.length < 200) sockets.push(open()); } catch (error) { console.log(error.reason, error.code); }
      for (const socket of sockets) socket.close();
      const socket = open();
      const ping = () => engine.sendBuffer(socket.id, engine.retainPeer(socket), Buffer.alloc(1));
      process.on("uncaughtException", (error) => { console.log(error.message); batches < 2 ? ping() : socket.close(); });
      ping();`);
    expect(output).toBe("start\nDESCRIPTORS_EXHAUSTED EMFILE\nbatch 1\nbatch 2\n");
  });

  test("reports the buffers that the kernel granted", () => {
    const { engine } = start(backend);
    const sizes = { receiveBufferBytes: 50_000, sendBufferBytes: 60_000 };
    expect(engine.open({ ...LOCAL, ...sizes })).toMatchObject(sizes);
    expect(engine.open({ ...LOCAL, receiveBufferBytes: 2 ** 30 - 1 }).receiveBufferBytes).toBeLessThan(
      2 ** 30 - 1,
    );
  });

  test("accounts for every packet of a burst that overflows the receive buffer", async () => {
    const { engine, packets } = start(backend);
    const socket = engine.open({ ...LOCAL, receiveBufferBytes: 8192 });
    blaster()(socket, 200, Buffer.alloc(1200));
    await expect.poll(() => packets.length + engine.stats().kernelDrops).toBe(200);
    socket.close();
    expect(engine.stats().kernelDrops).toBeGreaterThan(150);
  });

  test("reads urgent sockets first, and a quiet socket before a flooded one is empty", async () => {
    const { engine, packets } = start(backend);
    const [flooded, quiet, urgent] = [
      engine.open(ROOMY),
      engine.open(ROOMY),
      engine.open({ ...ROOMY, urgent: true }),
    ];
    const blast = blaster();
    blast(flooded, 300);
    blast(quiet, 1);
    blast(urgent, 1);
    await expect.poll(() => packets.length).toBe(302);
    const place = (id: number) => packets.findIndex(({ socketId }) => socketId === id);
    expect(place(urgent.id)).toBe(0);
    expect(place(quiet.id)).toBeLessThanOrEqual(65);
  });

  test.each([false, true])(
    "runs timers and serves other sockets under endless load (urgent: %s)",
    async (urgent) => {
      // Each packet comes back to its socket twice, so the load is always double what was just read.
      let flooding = true;
      let budget = 2_000_000;
      const { engine } = start(backend, (packet) => {
        if (packet.peerId === farPeer) return echo(packet, engine, 0);
        for (let copy = 0; flooding && copy < 2 && budget-- > 0; copy++) echo(packet, engine, 0);
      });
      const far = await remote();
      const farPeer = engine.retainPeer(far.address);
      for (let n = 0; n < 8; n++) {
        const socket = engine.open({ ...LOCAL, receiveBufferBytes: 50_000, urgent });
        engine.sendBuffer(socket.id, engine.retainPeer(socket), Buffer.from("x"));
      }
      await expect.poll(() => engine.stats().kernelDrops).toBeGreaterThan(1000);
      for (const other of [true, false])
        far.socket.send("here", engine.open({ ...LOCAL, urgent: other }).port, LOCAL.host);
      await expect.poll(far.texts).toEqual(["here", "here"]);
      expect(budget).toBeGreaterThan(0);
      flooding = false;
      const unaccounted = ({ sentPackets, receivedPackets, kernelDrops } = engine.stats()) =>
        sentPackets - receivedPackets - kernelDrops;
      await expect.poll(() => unaccounted()).toBe(0);
    },
  );
});

test("coalesces only under load, and holds no urgent packet back", async () => {
  const { engine, packets } = start("native", undefined, { minPauseMs: 50_000, coalesceAbovePps: 100 });
  const [ordinary, urgent] = [engine.open(ROOMY), engine.open({ ...LOCAL, urgent: true })];
  const blast = blaster();
  expect(engine.stats().coalescing).toBe(false);
  await expect.poll(() => (blast(ordinary, 100), engine.stats().coalescing)).toBe(true);
  await expect.poll(() => (blast(urgent, 1), engine.stats().coalescing)).toBe(false);
  const before = packets.length;
  blast(ordinary, 1, Buffer.from("after"));
  await expect.poll(() => packets.slice(before).map(({ bytes }) => String(bytes))).toContain("after");
});

test("polls ordinary sockets while it coalesces, and stops when they fall silent", async () => {
  const { engine, packets } = start("native", undefined, { coalesceAbovePps: 100 });
  const socket = engine.open(ROOMY);
  const blast = blaster();
  let sent = 0;
  await expect.poll(() => (blast(socket, 100), (sent += 100), engine.stats().coalescing)).toBe(true);
  await expect.poll(() => engine.stats().coalescing).toBe(false);
  expect(packets.length + engine.stats().kernelDrops).toBe(sent);
});

test("a round that never ends still takes in a socket that becomes readable", async () => {
  let budget = 2_000_000;
  const { engine } = start("native", (packet) => budget-- > 0 && echo(packet, engine, 0), {
    coalesceAbovePps: 1,
  });
  const [busy, quiet] = [engine.open(ROOMY), engine.open(LOCAL)];
  const self = engine.retainPeer(busy);
  for (let n = 0; n < 300; n++) engine.sendBuffer(busy.id, self, Buffer.from("x"));
  await expect.poll(() => engine.stats().coalescing).toBe(true);
  const far = await remote();
  engine.retainPeer(far.address);
  far.socket.send("here", quiet.port, LOCAL.host);
  await expect.poll(far.texts).toEqual(["here"]);
  expect(budget).toBeGreaterThan(0);
});

describeInNamespace(import.meta.url, "multicast and segmentation", () => {
  /** Calls that the kernel took as one datagram, in this namespace. */
  const kernelSends = () =>
    Number(/^Udp: \d+ \d+ \d+ (\d+)/m.exec(readFileSync("/proc/net/snmp", "utf8"))?.[1]);

  test("under heavy load, runs go to the kernel as one and arrive as they were sent", async () => {
    execFileSync("ip", ["link", "set", "lo", "mtu", "1500"]);
    // Any traffic is heavy load, and no poll comes to find that it has ended.
    const { engine } = start("native", undefined, { minPauseMs: 50_000, coalesceAbovePps: 0.01 });
    const socket = engine.open(LOCAL);
    const blast = blaster();
    await expect.poll(() => (blast(socket, 1), engine.stats().coalescing)).toBe(true);
    const far = [await remote(), await remote()];
    const peers = far.map(({ address }) => engine.retainPeer(address));
    const arrives = async (sends: [number, number][]) => {
      const wanted: string[][] = [[], []];
      for (const [n, [to, length]] of sends.entries()) {
        const bytes = Buffer.alloc(length, `${n},`);
        engine.sendBuffer(socket.id, peers[to], bytes);
        wanted[to].push(String(bytes));
      }
      await expect.poll(() => far.map(({ texts }) => texts()), { interval: 1 }).toEqual(wanted);
      for (const { got } of far) got.length = 0;
    };

    const before = kernelSends();
    await arrives(Array(70).fill([0, 1200]));
    expect(kernelSends() - before).toBe(2);
    const sends = fc.array(
      fc.tuple(fc.constantFrom(0, 0, 0, 1), fc.constantFrom(0, 7, 300, 300, 300, 1200)),
      {
        maxLength: 80,
        size: "max",
      },
    );
    await fc.assert(fc.asyncProperty(sends, arrives), { numRuns: 40 });
    // The kernel refuses a run of packets that need fragmenting.
    for (let again = 0; again < 2; again++) await arrives(Array(5).fill([0, 2000]));
    expect(engine.stats().sendErrors).toEqual({});
  });

  const routes = [
    { any: "0.0.0.0", group: "239.192.0.1", via: "127.0.0.1", join: "127.0.0.1" },
    { any: "0.0.0.0", group: "239.192.0.1", via: "lo", join: "127.0.0.1" },
    { any: "::", group: "ff15::1", via: "::1", join: "::%lo" },
    { any: "::", group: "ff15::1", via: "lo", join: "::%lo" },
  ];
  test.each(BACKENDS.flatMap((backend) => routes.map((route) => ({ backend, ...route }))))(
    "$backend reaches $group on $via",
    async ({ backend, any, group, via, join }) => {
      const member = await remote(any);
      member.socket.addMembership(group, join);
      const { engine } = start(backend);
      const { id } = engine.open({ host: any, port: 0, multicast: { interface: via, ttl: 0 } });
      engine.sendBuffer(
        id,
        engine.retainPeer({ host: group, port: member.address.port }),
        Buffer.from("all"),
      );
      await expect.poll(member.texts).toEqual(["all"]);
    },
  );
});
