import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { Bearer_State } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { NotificationServiceService } from "../../lib/api/generated/mcxcast/v1/notification.js";
import { serviceKindToProto } from "../../lib/platform/grpc/values.js";
import { decodeControl } from "../../lib/protocol/rtcp/index.js";
import { type Lab, startLab } from "../../tools/lab/index.js";
import { dissect } from "./dissect.js";

const HOST = "127.0.0.1";
let lab: Lab;
let runs = 0;
/** Every message that SIPp received from us. */
const sent: Buffer[] = [];

beforeAll(async () => {
  lab = await startLab({ cluster: { services: ["bearer", "media"] } });
});
afterAll(() => lab?.close());

/** Runs one call of a scenario, and fails with SIPp's own words. */
async function sipp(scenario: string, port: number, args: string[]): Promise<void> {
  const { directory, ports } = lab.cluster;
  const log = join(directory, `sipp-${++runs}.log`);
  const { first } = await ports.range(8);
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  await promisify(execFile)(
    "sipp",
    [
      ...["-sf", fileURLToPath(new URL(`scenarios/${scenario}.xml`, import.meta.url))],
      ...["-i", HOST, "-p", `${port}`, "-mi", HOST, "-mp", `${first}`, "-ci", HOST, "-cp", `${first + 6}`],
      ...[
        "-m",
        "1",
        "-r",
        "1000",
        "-nostdin",
        "-timeout",
        "30s",
        "-timeout_error",
        "-trace_msg",
        "-message_file",
        log,
      ],
      ...args,
    ],
    { cwd: directory, signal: stop.signal },
  );
  const trace = readFileSync(log, "latin1");
  for (const { 0: line, 1: octets, index } of trace.matchAll(/message received \[(\d+)\] bytes :\n\n/g)) {
    sent.push(Buffer.from(trace.slice(index + line.length).slice(0, Number(octets)), "latin1"));
  }
}

test.each([
  { transport: "udp", service: "mcvideo", tmgi: "0000A100F110" },
  { transport: "tcp", service: "mcptt", tmgi: "0000A200F110" },
] as const)("SIPp plays the $service loop over $transport", async ({ transport, service, tmgi }) => {
  const { cluster } = lab;
  const [corePort, ownPort] = [await cluster.ports.port(), await cluster.ports.port()];
  const replica = await cluster.addReplica("notification", {
    notification: {
      sip: {
        listen: `${HOST}:${ownPort}`,
        core: `sip:${HOST}:${corePort};transport=${transport}`,
        identity: "sip:mbms@example.org",
        probeInterval: "0s",
      },
      announcements: { firstRetry: "100ms", maxRetry: "200ms" },
      groupData: { repeats: 0 },
    },
  });
  onTestFinished(() => replica.stop().then(() => {}));
  const api = cluster.client(NotificationServiceService, cluster.replicas("notification").indexOf(replica));
  const common = [
    "-t",
    transport === "udp" ? "u1" : "t1",
    "-s",
    "bob",
    "-key",
    "mcx",
    service,
    "-key",
    "tmgi",
    tmgi,
  ];
  const answer = (scenario: string) => sipp(scenario, corePort, common);
  const ask = async (scenario: string, ...more: string[]) =>
    sipp(scenario, await cluster.ports.port(), [...common, ...more, `${HOST}:${ownPort}`]);

  const bearer = await lab.createBearer({
    service,
    egress: "mb2u",
    bearer: { tmgi: tmgi.toLowerCase(), serviceAreas: [7] },
  });
  const progress = () => api.listAnnouncements({ parent: bearer.name });
  const user = await api.createUser({
    user: { service: serviceKindToProto(service), uri: "sip:bob@example.org", serviceAreas: [7] },
  });
  await answer("announcement");
  await expect.poll(progress).toMatchObject({ totalCount: 1, confirmedCount: 1, listeningCount: 0 });

  await ask("report");
  expect(await progress()).toMatchObject({ listeningCount: 1 });

  const forward = {
    ...{
      target: "sip:handset@192.0.2.5",
      routes: ["sip:core.example.org;lr"],
      callId: "towards-handset",
      cseqOffset: 10,
    },
    ...{ notifierUri: "sip:pf@example.org", notifierTag: "ours", subscriberTag: "theirs" },
  };
  const dialog = { callId: `group-data-${service}`, subscriberTag: "p1" };
  await api.createSubscription({
    parent: user.name,
    subscription: { group: "sip:fire-1@example.org", dialog, forward },
  });
  const subscriber = answer("subscriber");
  await expect.poll(() => isBound(corePort, transport)).toBe(true);
  await Promise.all([subscriber, ask("notify", "-cid_str", dialog.callId)]);
  await expect
    .poll(() => bearer.seenOf("groupData").flatMap(({ payload }) => decodeControl(payload)))
    .toMatchObject([
      {
        ssrc: bearer.resource.generalPurposeSubchannel?.ssrc,
        groupId: "sip:fire-1@example.org",
        status: "emergency",
        statusChangedBy: "sip:alice@example.org",
        callOngoing: true,
        broadcastAlias: "sip:all-units@example.org",
        regroupAlias: "sip:merged-7@example.org",
      },
    ]);

  await ask("suspension");
  expect((await bearer.refresh()).state).toBe(Bearer_State.SUSPENDED);

  await Promise.all([answer("cancellation"), bearer.delete()]);
  await expect.poll(async () => (await api.listAnnouncements({ parent: "bearers/-" })).totalCount).toBe(0);
});

test("tshark finds nothing malformed in what SIPp received", () => {
  const frames = dissect(lab.cluster.directory, sent);
  expect(new Set(frames.map(({ kind }) => kind))).toEqual(
    new Set(["MESSAGE", "NOTIFY", "200", "400", "403", "481", "500"]),
  );
  expect(frames.some(({ protocols }) => protocols.includes(":sdp") && protocols.includes(":xml"))).toBe(true);
  expect(frames.filter(({ complaints }) => complaints !== "")).toEqual([]);
});

/** Connecting to find out would be a call that SIPp counts. */
function isBound(port: number, transport: "udp" | "tcp"): boolean {
  const local = `0100007F:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  return readFileSync(`/proc/net/${transport}`, "latin1").includes(`: ${local} 00000000:0000`);
}
