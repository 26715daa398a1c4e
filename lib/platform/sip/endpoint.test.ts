import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { createAuthority } from "../../../test/support/pki.js";
import { standaloneRequest } from "../../protocol/sip/request.js";
import { SipEndpoint, type SipEndpointOptions } from "./endpoint.js";
import { parseHop } from "./hop.js";

const HOST = "127.0.0.1";
const message = (octets = 0) =>
  standaloneRequest("MESSAGE", "sip:a@b", "sip:c@d", { headers: [], body: Buffer.alloc(octets, "x") });
const text = (id: string | number, method = "MESSAGE", more = "l: 0") =>
  `${method} sip:c@d SIP/2.0\r\nv: SIP/2.0/UDP a.invalid;branch=z9hG4bK${id};rport\r\nf: <sip:a@b>;tag=1\r\nt: <sip:c@d>\r\n` +
  `i: ${id}\r\nCSeq: 1 ${method}\r\n${more}\r\n\r\n`;
const statusesIn = (received: string) =>
  [...received.matchAll(/^SIP\/2\.0 (\d+)/gm)].map(([, digits]) => Number(digits));

async function open(options: Partial<SipEndpointOptions> = {}) {
  const seen: string[] = [];
  const drops: string[] = [];
  const endpoint = await SipEndpoint.open({
    listen: { host: HOST, port: 0 },
    handlers: {
      MESSAGE: (_request, { transport }) => {
        seen.push(transport);
        return { status: 200 };
      },
    },
    onDrop: (reason) => drops.push(reason),
    ...options,
  });
  onTestFinished(() => endpoint.close());
  return { endpoint, seen, drops, port: endpoint.address.port };
}

async function udpPeer() {
  const socket = createSocket("udp4");
  const received: string[] = [];
  socket.on("message", (bytes) => received.push(bytes.toString()));
  await once(socket.bind(0, HOST), "listening");
  onTestFinished(() => void socket.close());
  const hop = { host: HOST, port: socket.address().port, transport: "udp" } as const;
  return { received, hop, send: (data: string, port: number) => socket.send(data, port, HOST) };
}

async function tcpPeer(port: number) {
  const socket = connect(port, HOST).on("error", () => {});
  const peer = { socket, received: "", closed: new Promise((resolve) => socket.on("close", resolve)) };
  socket.on("data", (bytes) => (peer.received += bytes));
  onTestFinished(() => void socket.destroy());
  await once(socket, "connect");
  return peer;
}

test.each([HOST, "::1"])("on %s a small request goes by UDP and a large one by TCP", async (host) => {
  const [client, server] = [
    await open({ listen: { host, port: 0 } }),
    await open({ listen: { host, port: 0 } }),
  ];
  for (const octets of [10, 1400, 100_000]) {
    expect((await client.endpoint.request(message(octets), server.endpoint.contact("udp"))).status).toBe(200);
  }
  expect(server.seen).toEqual(["udp", "tcp", "tcp"]);
  expect(server.endpoint.connectionCount).toBe(1);
});

test("a request is repeated over UDP until it is answered, also a large one if TCP is refused", async () => {
  const [{ endpoint, port }, peer] = [await open({ t1Ms: 100 }), await udpPeer()];
  const answer = endpoint.request(message(1400), peer.hop);
  await expect.poll(() => peer.received.length).toBeGreaterThanOrEqual(3);
  expect(new Set(peer.received).size).toBe(1);
  expect(peer.received[0]).toContain("Via: SIP/2.0/UDP");
  for (const line of ["100 Trying", "486 Busy"])
    peer.send(peer.received[0].replace(/^.*/, `SIP/2.0 ${line}`), port);
  expect((await answer).status).toBe(486);
});

test("silence ends in a timeout, after at most the 11 transmissions of Timer E", async () => {
  const [{ endpoint }, peer] = [await open({ t1Ms: 5 }), await udpPeer()];
  await expect(endpoint.request(message(), peer.hop)).rejects.toMatchObject({ reason: "SIP_TIMEOUT" });
  expect(peer.received.length).toBeLessThanOrEqual(11);
});

test("a request fails at once when its connection closes", async () => {
  const client = await open();
  const server = await open({ handlers: { MESSAGE: () => new Promise(() => server.endpoint.close()) } });
  await expect(client.endpoint.request(message(), server.endpoint.contact("tcp"))).rejects.toMatchObject({
    reason: "SIP_PEER_UNAVAILABLE",
  });
});

test("a connection that stays silent for a whole transaction is not used again", async () => {
  const client = await open({ t1Ms: 2 });
  const server = await open({ handlers: { MESSAGE: () => new Promise(() => {}) } });
  await expect(client.endpoint.request(message(), server.endpoint.contact("tcp"))).rejects.toMatchObject({
    reason: "SIP_TIMEOUT",
  });
  await expect.poll(() => client.endpoint.connectionCount).toBe(0);
});

test("a duplicate is absorbed while its request is in hand, and gets the same response afterwards", async () => {
  const finishers: (() => void)[] = [];
  const { port, drops } = await open({
    handlers: { MESSAGE: () => new Promise((resolve) => finishers.push(() => resolve({ status: 200 }))) },
  });
  const peer = await udpPeer();
  for (const data of ["\r\n\r\n", text(1), text(1)]) peer.send(data, port);
  await expect.poll(() => drops).toEqual(["retransmission"]);
  finishers[0]();
  await expect.poll(() => peer.received.length).toBe(1);
  peer.send(text(1), port);
  await expect.poll(() => peer.received).toEqual([peer.received[0], peer.received[0]]);
  expect(finishers).toHaveLength(1);
});

test("without rport the response goes to the port in Via", async () => {
  const [{ port }, sender, listener] = [await open(), await udpPeer(), await udpPeer()];
  sender.send(text(1).replace("a.invalid", `a.invalid:${listener.hop.port}`).replace(";rport", ""), port);
  await expect.poll(() => statusesIn(listener.received.join(""))).toEqual([200]);
});

test("one connection outlives pings, refusals and an oversized message", async () => {
  const peer = await tcpPeer((await open({ limits: { messageBytes: 1000 } })).port);
  peer.socket.write("\r\n\r\n");
  await expect.poll(() => peer.received).toBe("\r\n");
  const oversized = text(5, "MESSAGE", "l: 5000") + "x".repeat(5000);
  peer.socket.write(
    text(1, "OPTIONS") +
      text(2, "INVITE") +
      text(2, "ACK") +
      text(3, "MESSAGE", "Require: foo\r\nl: 0") +
      text(4, "MESSAGE", "?\r\nl: 0") +
      oversized +
      text(6),
  );
  await expect.poll(() => statusesIn(peer.received).sort()).toEqual([200, 200, 400, 405, 413, 420]);
  expect(peer.received).toContain("Allow: MESSAGE, OPTIONS");
});

test("beyond the rate, and beyond the waiting limit, the answer is 503 and other methods still pass", async () => {
  const never = () => new Promise<never>(() => {});
  for (const [limits, reason] of [
    [{ requestsPerSecond: 2 }, "rate_limit"],
    [{ pendingRequests: 2 }, "pending_limit"],
  ] as const) {
    const { port, drops } = await open({
      limits,
      handlers: { NOTIFY: never, MESSAGE: () => ({ status: 200 }) },
    });
    const peer = await tcpPeer(port);
    peer.socket.write([1, 2, 3].map((id) => text(id, "NOTIFY")).join("") + text(4));
    await expect.poll(() => statusesIn(peer.received)).toEqual([503, 200]);
    expect(peer.received).toContain("Retry-After: 1");
    expect(drops).toEqual([reason]);
  }
});

test("a connection too many is closed, and so is one that stalls inside a message", async () => {
  const { port, drops } = await open({ limits: { connections: 1, messageTimeoutMs: 50 } });
  const first = await tcpPeer(port);
  await (await tcpPeer(port)).closed;
  first.socket.write("MESSAGE sip:");
  await first.closed;
  expect(drops).toEqual(["connection_limit", "slow_peer"]);
});

test("a peer that is not trusted gets 403 and reaches no handler", async () => {
  const [client, server] = [await open(), await open({ trusts: () => false })];
  for (const transport of ["udp", "tcp"] as const) {
    expect((await client.endpoint.request(message(), server.endpoint.contact(transport))).status).toBe(403);
  }
  expect(server.seen).toEqual([]);
});

test("TLS checks both certificates", async () => {
  const directory = mkdtempSync(join(tmpdir(), "mcxcast-sip-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const authority = createAuthority(directory);
  const issued = authority.issue("peer");
  const [ca, cert, key] = [authority.caFile, issued.certFile, issued.keyFile].map((path) =>
    readFileSync(path),
  );
  const server = await open({ tls: { listen: { host: HOST, port: 0 }, cert, key, clientCa: ca } });
  const ask = async (clientTls: SipEndpointOptions["clientTls"]) =>
    (await open({ clientTls })).endpoint.request(message(), server.endpoint.contact("tls"));
  expect((await ask({ ca, cert, key })).status).toBe(200);
  await expect(ask({ ca })).rejects.toMatchObject({ reason: "SIP_PEER_UNAVAILABLE" });
  await expect(ask({ cert, key })).rejects.toThrow(/certificate/);
  expect(server.seen).toEqual(["tls"]);
});

test("a port that is taken is named, and nothing stays open", async () => {
  const { hop } = await udpPeer();
  await expect(open({ listen: hop })).rejects.toThrow(/EADDRINUSE/);
  await expect(tcpPeer(hop.port)).rejects.toThrow(/ECONNREFUSED/);
});

test.each([
  ["sip:core.example.org", { host: "core.example.org", port: 5060, transport: "udp" }],
  ["sip:[::1]:5070;lr;Transport=TCP", { host: "::1", port: 5070, transport: "tcp" }],
  ["sips:core.example.org;transport=tcp", { host: "core.example.org", port: 5061, transport: "tls" }],
])("the hop %s is read", (uri, hop) => {
  expect(parseHop(uri)).toEqual(hop);
});
