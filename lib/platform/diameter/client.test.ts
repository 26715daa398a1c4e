import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { createAuthority, type Issued } from "../../../test/support/pki.js";
import { DiameterListener, type ListenerTls } from "../../../tools/lab/bmsc/listener.js";
import type { SocketAddress } from "../../protocol/address.js";
import {
  answerTo,
  capabilityAvps,
  type DiameterMessage,
  decodeDiameterMessage,
  encodeDiameterMessage,
  MB2C_APPLICATION,
  readOrigin,
  readOutcome,
  splitDiameterStream,
} from "../../protocol/diameter/index.js";
import { DiameterClient, type DiameterClientOptions } from "./index.js";

const REQUEST = { command: 8388662, applicationId: MB2C_APPLICATION.id, proxiable: true, avps: [] };
const node = (host: string) => ({
  identity: { host, realm: "test" },
  application: MB2C_APPLICATION,
  watchdogMs: 30_000,
  requestTimeoutMs: 5000,
  onRequest: () => undefined,
});

function dial(peers: SocketAddress[], options: Partial<DiameterClientOptions> = {}) {
  const problems: string[] = [];
  const onPeerChange = ({ problem }: { problem: string }) => void problems.push(problem);
  const client = new DiameterClient({ ...node("client"), peers, reconnectMs: 50, onPeerChange, ...options });
  onTestFinished(() => client.close());
  const opened = () => expect.poll(() => client.peers().every(({ identity }) => identity)).toBe(true);
  return { client, problems, opened };
}

/** A peer that gives every request the result in `behaviour`, or no answer for 0. */
async function listen(host: string, tls?: ListenerTls) {
  const behaviour = { resultCode: 2001 };
  const seen: DiameterMessage[] = [];
  const onRequest = (request: DiameterMessage) => {
    seen.push(request);
    return behaviour.resultCode ? answerTo(request, node(host).identity, behaviour) : undefined;
  };
  const listener = new DiameterListener({ host: "127.0.0.1", port: 0 }, { ...node(host), onRequest }, tls);
  await listener.listen();
  onTestFinished(() => listener.stop());
  return { listener, address: listener.address, behaviour, seen };
}

/** A peer that is only a script over the bytes. */
async function scripted(
  onMessage: (message: DiameterMessage, socket: Socket) => void,
): Promise<SocketAddress> {
  const server = createServer((socket) => {
    socket.on("error", () => undefined);
    socket.on("data", (chunk: Buffer) => {
      for (const bytes of splitDiameterStream(chunk).messages)
        onMessage(decodeDiameterMessage(bytes), socket);
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return { host: "127.0.0.1", port: (server.address() as AddressInfo).port };
}

const cea = (cer: DiameterMessage, resultCode = 2001, application = MB2C_APPLICATION) =>
  encodeDiameterMessage(
    answerTo(cer, node("peer").identity, { resultCode }, capabilityAvps("127.0.0.1", application)),
  );

const answererOf = async (client: DiameterClient) => readOrigin((await client.request(REQUEST)).avps).host;

test("a request that a failing peer has taken goes to the next, marked as a possible duplicate", async () => {
  const [first, second] = [await listen("first"), await listen("second")];
  const { client, opened } = dial([first.address, second.address]);
  await opened();
  expect(await answererOf(client)).toBe("first");
  first.behaviour.resultCode = 0;
  const answerer = answererOf(client);
  await expect.poll(() => first.seen).toHaveLength(2);
  first.listener.dropConnections();
  expect(await answerer).toBe("second");
  expect(second.seen).toMatchObject([{ retransmitted: true, endToEndId: first.seen[1]?.endToEndId }]);

  await opened();
  first.behaviour.resultCode = 3004;
  expect(await answererOf(client)).toBe("second");
  first.behaviour.resultCode = 5012;
  expect(await answererOf(client)).toBe("first");
});

test("with no peer open, a request fails at once and names the cause", async () => {
  const { listener, address } = await listen("peer");
  await listener.stop();
  const { client, problems, opened } = dial([address]);
  await expect.poll(() => problems).toHaveLength(1);
  await expect(client.request(REQUEST)).rejects.toThrow(/no Diameter peer is connected.*ECONNREFUSED/);
  await listener.listen();
  await opened();
});

test.each<[string, (message: DiameterMessage) => Buffer | undefined]>([
  ["the peer does not know our Origin-Host", (cer) => cea(cer, 3010)],
  ["neither relays nor offers application 16777335", (cer) => cea(cer, 2001, { id: 4, vendorId: 0 })],
  ["this is not plain Diameter", () => Buffer.from("HTTP/1.1 400 Bad Request\r\n")],
  ["did not answer the watchdog", (message) => (message.command === 257 ? cea(message) : undefined)],
])("a connection ends when: %s", async (words, reply) => {
  const address = await scripted((message, socket) => socket.write(reply(message) ?? ""));
  const { problems } = dial([address], { watchdogMs: 200 });
  await expect.poll(() => problems).toContainEqual(expect.stringContaining(words));
});

test("requests in the same segment as the CEA are served, and bad ones are answered without ending the connection", async () => {
  const results: number[] = [];
  const request = (fields: Partial<DiameterMessage>, cer: DiameterMessage) =>
    encodeDiameterMessage({ ...cer, ...fields });
  const address = await scripted((message, socket) => {
    if (!message.request) return void results.push(readOutcome(message.avps).resultCode);
    if (message.command !== 257) return;
    const overlong = request({ command: 280 }, message);
    overlong.writeUIntBE(0xffff, 25, 3);
    const others = [{ command: 999 }, { command: 999, applicationId: 4 }, { command: 280 }, { command: 282 }];
    socket.write(
      Buffer.concat([cea(message), overlong, ...others.map((fields) => request(fields, message))]),
    );
  });
  const { problems } = dial([address]);
  await expect.poll(() => results.slice(0, 5)).toEqual([5014, 3001, 3007, 2001, 2001]);
  await expect.poll(() => problems).toContain("the peer asked to disconnect");
});

test("over TLS each side checks the other's certificate", async () => {
  const directory = mkdtempSync(join(tmpdir(), "diameter-tls-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const authority = createAuthority(directory);
  const ca = readFileSync(authority.caFile);
  const read = ({ certFile, keyFile }: Issued) => ({
    cert: readFileSync(certFile),
    key: readFileSync(keyFile),
  });
  const { address } = await listen("secure", { ...read(authority.issue("bmsc")), ca });
  const ours = read(authority.issue("gcs"));

  const { client, opened } = dial([address], { tls: { ca, ...ours } });
  await opened();
  expect(await answererOf(client)).toBe("secure");
  for (const [tls, words] of [
    [ours, /certificate/],
    [{ ca, ...ours, servername: "other.test" }, /altnames/],
    [{ ca }, /certificate required|closed|ECONNRESET/],
  ] as const) {
    const refused = dial([address], { tls });
    await expect.poll(() => refused.problems[0]).toMatch(words);
    await refused.client.close();
  }
});
