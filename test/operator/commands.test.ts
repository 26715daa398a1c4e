import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../tools/lab/cluster/ports.js";
import { type Flow, type Lab, type LabBearer, type LabCall, startLab } from "../../tools/lab/index.js";
import { Kms } from "../../tools/lab/kms/index.js";
import { createAuthority } from "../support/pki.js";
import { vector } from "../wire/vectors.js";
import { runCommand, startCommand } from "./command-line.js";

interface Span {
  service: string;
  name: string;
  traceId: string;
  spanId: string;
  parentSpanId?: string;
}
interface TraceExport {
  resourceSpans: {
    resource: { attributes: { key: string; value: { stringValue: string } }[] };
    scopeSpans: { spans: Span[] }[];
  }[];
}

const TOKEN = "a-viewer-token-for-this-test";
const directory = mkdtempSync(join(tmpdir(), "mcxcast-operator-"));
const authority = createAuthority(directory);
const spans: Span[] = [];
const otlpReceiver = createServer(async (request, response) => {
  for (const { resource, scopeSpans } of ((await json(request)) as TraceExport).resourceSpans) {
    const service = resource.attributes.find(({ key }) => key === "service.name")?.value.stringValue ?? "";
    spans.push(...scopeSpans.flatMap((scope) => scope.spans.map((span) => ({ ...span, service }))));
  }
  response.end("{}");
});

let lab: Lab;
let bearer: LabBearer;
let call: LabCall;
let flow: Flow;
let address: string;
/** A second `subchannel`, which alone wants TLS and a token. */
let guarded: string;

const mcxcast = (line: string, ...more: string[]) => runCommand([...line.split(" "), ...more, "-a", address]);
const mcxcastJson = async (line: string, ...more: string[]) =>
  JSON.parse(await mcxcast(line, ...more, "--json"));

function file(name: string, content: string | Buffer): string {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

beforeAll(async () => {
  await once(otlpReceiver.listen(0, "127.0.0.1"), "listening");
  const grpc = { tls: authority.issue("server"), tokens: [{ name: "tester", role: "viewer", token: TOKEN }] };
  lab = await startLab({
    secure: true,
    cluster: {
      replicas: { subchannel: 2 },
      settings: { tracing: { endpoint: `http://127.0.0.1:${(otlpReceiver.address() as AddressInfo).port}` } },
      replicaSettings: (service, index) => (service === "subchannel" && index === 1 ? { grpc } : {}),
    },
  });
  address = lab.cluster.replica("security", 0).grpcAddress;
  guarded = lab.cluster.replica("subchannel", 1).grpcAddress;
  bearer = await lab.createBearer({ id: "north", bearer: { bitrateBps: 4_000_000 } });
  call = await lab.createCall({ id: "fire", members: 4, listeners: 3, bearer });
  call.controlling.grant();
  flow = call.sendNumbered({ packetsPerSecond: 25 });
  await call.untilPath("BROADCAST");
});

afterAll(async () => {
  await flow?.stop();
  await lab?.close();
  otlpReceiver.close().closeAllConnections();
  rmSync(directory, { recursive: true });
});

describe("from the address of one service", () => {
  test("status shows health, occupancy and airtime saved", async () => {
    await expect
      .poll(async () => (await mcxcastJson("status")).airtime.savedBytes, { interval: 300 })
      .toBeGreaterThan(0);
    const { airtime, edges, problems } = await mcxcastJson("status");
    expect(problems).toEqual([]);
    expect(airtime.savedBytes).toBe(edges[0].traffic.sparedBytes - edges[0].traffic.broadcastBytes);
    expect(await mcxcast("status --check")).toMatch(
      /^Healthy\n[^]*subchannel 2\/2[^]*north +mcvideo +active .* 4 Mbit\/s +█+░+ +\d+% +1 +0/,
    );
  });

  test("sessions explain gives each member's path and its reason", async () => {
    const { members } = await mcxcastJson("sessions explain fire");
    expect(members.map(({ path }: { path: string }) => path).sort()).toEqual([
      "BROADCAST",
      "BROADCAST",
      "BROADCAST",
      "UNICAST",
    ]);
    const table = await mcxcast("sessions explain fire");
    for (const { explanation } of members) expect(table).toContain(explanation || "a reason");
  });

  test.each([
    ["bearers reservations north", /fire .* granted/],
    ["subchannels", /north .*239\..* video \d+/],
    ["subchannels pools", /north +1 +127/],
    ["subchannels pool north", /used count +1/],
    ["sessions", /fire +mcvideo .* 4 +3 .* north \(mapped\)/],
    ["sessions get fire", /mappings\n +bearer +bearers\/north/],
    ["sessions members fire", /broadcast +north +north/],
    ["edges", /media-0 +serving/],
    ["edges get media-0", /owned bearers +bearers\/north/],
    ["replicas", /notification +notification-0 +ready/],
  ])("%s shows the call", async (line, want) => {
    expect(await mcxcast(line)).toMatch(want);
  });

  test("a name from --json is an argument, and a resource from --json is a file", async () => {
    const [lease] = (await mcxcastJson("subchannels list north")).leases;
    expect(await mcxcastJson("subchannels get", lease.name)).toMatchObject({ session: "sessions/fire" });

    await mcxcast(
      `bearers create spare --tmgi 000042 --service-areas 9 --bitrate-bps 1M --fec --mb2u-address 127.0.0.1:${await freePort()}`,
    );
    const edited = file(
      "bearer.json",
      JSON.stringify({ ...(await mcxcastJson("bearers get spare")), frequency: 7 }),
    );
    expect(await mcxcastJson("bearers update spare -f", edited)).toMatchObject({
      tmgi: "000042",
      frequency: 7,
      fec: {},
    });
    await expect(mcxcast("bearers update spare -f", edited)).rejects.toThrow("read it again");
    const cleared = await mcxcastJson("bearers update spare --frequency 0 --clear fec");
    expect([cleared.frequency, cleared.fec, cleared.bitrateBps]).toEqual([0, undefined, 1e6]);
    await mcxcast("bearers delete spare");
    await expect(mcxcast("bearers get spare")).rejects.toThrow("`mcxcast bearers` lists those that exist");
  });

  test("a session is made, changed, moved and released", async () => {
    await mcxcast("sessions create drill --group sip:drill@example.org --edge media-0");
    await mcxcast("sessions members create drill --member-id ann --user sip:ann@example.org");
    const remote = `127.0.0.1:${await freePort()}`;
    expect(
      await mcxcastJson("sessions members update drill ann --client-leg-video-remote", remote),
    ).toMatchObject({ clientLeg: { video: { remote } } });
    await mcxcast("sessions report drill ann --bearer north --scope general-purpose --listening");
    expect(await mcxcastJson("sessions members get drill ann")).toMatchObject({
      heardBearers: ["bearers/north"],
    });
    expect(await mcxcastJson("sessions update drill --urgency imminent-peril")).toMatchObject({
      urgency: "IMMINENT_PERIL",
    });
    expect(await mcxcastJson("sessions move drill unicast")).toMatchObject({ placement: "UNICAST" });
    await mcxcast("sessions members delete drill ann");
    expect(await mcxcastJson("sessions members drill")).toEqual({ members: [] });
    await mcxcast("sessions delete drill");
    await expect(mcxcast("sessions get drill")).rejects.toThrow(
      expect.objectContaining({ reason: "SESSION_NOT_FOUND" }),
    );
  });

  test("keys go in from files and never come out", async () => {
    const secret = "00112233445566778899aabbccddeeff";
    const value = ["--key-file", file("key", `${secret}\n`), "--rand", "ab".repeat(16)];
    await mcxcast("keys import ann --key-id 20000001", ...value);
    await mcxcast("keys rotate ann --key-id 20000002 --overlap 1m", ...value);
    expect(await mcxcast("keys --purpose csk")).toMatch(/ann +csk .* 20000001, 20000002/);
    expect(await mcxcastJson("keys revoke ann --key-version 20000001")).toMatchObject({
      versions: [{ keyId: "20000002" }],
    });
    expect(await mcxcast("keys get ann --json")).not.toContain(secret);
    await mcxcast("keys delete ann");
    expect(await mcxcastJson("keys generate --purpose musik --group sip:drill@example.org")).toMatchObject({
      purpose: "MUSIK",
    });
    expect(await mcxcastJson("keys rewrap")).toMatchObject({ unreadable: 0 });

    const material = new Kms("sip:kms.example.org").material("sip:server@example.org");
    const inHex = JSON.stringify(material, (_, part) =>
      part?.type === "Buffer" ? Buffer.from(part.data).toString("hex") : part,
    );
    await mcxcast("keys import-kms -f", file("kms.json", inHex));
    expect(await mcxcastJson("keys kms")).toMatchObject({
      eccsiPublicKey: material.eccsiPublicKey.toString("hex"),
    });
  });

  test("users, their subscriptions and their announcements", async () => {
    await mcxcast("users create ann --uri sip:ann@example.org");
    await mcxcast(`users update ann --service-areas ${bearer.resource.serviceAreas.join()}`);
    await mcxcast("users reannounce ann");
    expect(await mcxcast("users")).toMatch(/ann +mcvideo +sip:ann@example.org/);
    await expect
      .poll(() => mcxcast("announcements north"), { interval: 200 })
      .toMatch(/north +ann +sip:ann@example.org/);
    await mcxcast(
      "subscriptions create ann --subscription-id s --group sip:g@example.org --dialog-call-id c1 --dialog-subscriber-tag t",
    );
    expect(await mcxcast("subscriptions")).toMatch(/ann s +sip:g@example.org +c1/);
    expect(await mcxcastJson("subscriptions get ann s")).toMatchObject({ dialog: { subscriberTag: "t" } });
    await mcxcast("subscriptions delete ann s");
    await mcxcast("users delete ann");
    await expect(mcxcast("users get ann")).rejects.toThrow("`mcxcast users`");
  });

  test("capture writes a pcap that decode explains, and replaces no file unasked", async () => {
    const capture = startCommand(["capture", "bearers/north", "--duration", "1200ms", "-a", address]);
    expect(await capture.exited, capture.errors()).toBe(0);
    expect(await runCommand(["decode", "--pcap", file("north.pcap", capture.bytes())])).toMatch(
      /Map Group To Bearer \(MCV3.*\n +Group ID +sip:/,
    );

    const precious = file("precious.pcap", "keep");
    await expect(mcxcast("capture sessions/fire -o", precious)).rejects.toThrow("--force");
    await expect(mcxcast("capture sessions/none --force -o", precious)).rejects.toThrow("sessions");
    expect(readFileSync(precious, "utf8")).toBe("keep");
    await mcxcast("capture sessions/fire --max-bytes 4k --force -o", precious);
    expect(readFileSync(precious).length).toBeGreaterThan(1000);
    expect(readFileSync(precious).length).toBeLessThanOrEqual(4000);
  });

  test("events tell what happened to one resource", async () => {
    const lines = await mcxcast("events sessions/fire --recent 1000 --count 2 --json");
    const resources = lines
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line).event.resource);
    expect(resources).toEqual([
      expect.stringMatching(/^sessions\/fire/),
      expect.stringMatching(/^sessions\/fire/),
    ]);
  });
});

test("one trace follows a transmission from the edge through bearer and subchannel", async () => {
  const servicesUnderMapping = () => {
    const root = spans.find(({ name }) => name === "map conversation");
    const family = root ? [root] : [];
    for (const parent of family) {
      family.push(
        ...spans.filter((span) => span.traceId === parent.traceId && span.parentSpanId === parent.spanId),
      );
    }
    return [...new Set(family.map(({ service }) => service.replace("mcxcast-", "")))].sort();
  };
  await expect.poll(servicesUnderMapping).toEqual(expect.arrayContaining(["bearer", "media", "subchannel"]));
});

describe("TLS and tokens", () => {
  const pools = (...more: string[]) => runCommand(["subchannels", "pools", "-a", guarded, ...more]);

  test("each mistake says what to do", async () => {
    const trusting = ["--ca-file", authority.caFile];
    await expect(pools()).rejects.toThrow("--ca-file");
    await expect(pools("--tls")).rejects.toThrow("its certificate is not trusted");
    await expect(pools(...trusting, "--server-name", "other.test")).rejects.toThrow("--server-name");
    await expect(pools(...trusting)).rejects.toThrow("--token-file");
    await expect(pools(...trusting, "--token-file", file("wrong", "x".repeat(20)))).rejects.toThrow(
      "grpc.tokens",
    );
    await expect(mcxcast("status --tls")).rejects.toThrow("it does not speak TLS");
    await expect(runCommand(["status", "-a", "127.0.0.1"])).rejects.toThrow(
      /^--address: .* is not HOST:PORT/,
    );
  });

  test("a settings file holds all of it, and a server's own file is enough to find that server", async () => {
    file("token", `${TOKEN}\r\n`);
    const client = `client:\n  address: ${guarded}\n  token: {file: token}\n  tls: {caFile: ${authority.caFile}}\n`;
    expect(await runCommand(["subchannels", "pools", "-c", file("client.yaml", client)])).toContain("north");
    const server = file("server.yaml", `grpc: {port: ${address.split(":")[1]}}`);
    expect(await runCommand(["bearers", "-c", server])).toContain("north");
  });
});

test("decode exits with 1 on a malformed message, and still explains the others", async () => {
  const decode = startCommand(
    ["decode", "-"],
    `${vector("mcpt-floor-idle").toString("hex")}\r\n81cc0002112233444d435633`,
  );
  expect(await decode.exited).toBe(1);
  expect(decode.lines()[0]).toMatch(/^Floor Idle/);
  expect(decode.errors()).toBe("mcxcast: RTCP message has no Group ID field\n");
});

test("watching outlives the service that it started with, and a missing service is named", async () => {
  const watch = startCommand(["status", "--watch", "--json", "--interval", "200ms", "-a", address]);
  const events = startCommand(["events", "edges", "--recent", "1000", "-a", address]);
  onTestFinished(async () => void (await Promise.all([watch.interrupt(), events.interrupt()])));
  await mcxcast("edges drain media-0 --timeout 5m");
  expect(await events.firstLine()).toContain("edges/media-0");
  await watch.firstLine();
  await expect.poll(() => events.lines().join()).toMatch(/drain/i);
  await expect.poll(() => watch.lines().at(-1)).toContain("no edge takes new sessions");
  await lab.cluster.replica("security", 0).stop();
  await expect(mcxcast("status")).rejects.toThrow(
    `cannot reach mcxcast at ${address}: nothing listens there`,
  );

  address += `,${lab.cluster.replica("bearer", 0).grpcAddress}`;
  await expect(mcxcast("keys")).rejects.toThrow("start one with `mcxcast serve security`");
  await expect(mcxcast("status --check")).rejects.toThrow("has problems");
  const before = events.lines().length;
  await mcxcast("edges resume media-0");
  await expect.poll(() => events.lines().length).toBe(before + 1);
  await expect.poll(() => watch.lines().at(-1)).toMatch(/^\{"healthy":true.*"savedBps"/);
  expect(await Promise.all([watch.interrupt(), events.interrupt()])).toEqual([0, 0]);
});
