import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { type AddressInfo, connect, createServer } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Fec_Encoder } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import type { SocketAddress } from "../../lib/protocol/address.js";
import { BEARER_RESULT, splitDiameterStream } from "../../lib/protocol/diameter/index.js";
import { startBmsc } from "../../tools/lab/bmsc/index.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { LabProcess } from "../../tools/lab/cluster/process.js";
import { ensureProgram } from "../../tools/lab/cluster/programs.js";
import { describeInNamespace } from "../support/namespace.js";
import { ACTIVE, bearerLike, startReadyReplica } from "./replicas.js";

// We wrote both ends of MB2-C, so freeDiameter relays the exchange and tshark reads it.

// Nothing can be fetched from inside the namespace.
const freeDiameter = await ensureProgram({
  program: "freeDiameterd",
  packages: ["freediameterd", "freediameter-extensions"],
});

/** freeDiameter will not listen on 127.0.0.1, so the namespace's loopback gets this address as well. */
const RELAY = { host: "198.51.100.1", port: 3868 };

async function startRelay(directory: string): Promise<LabProcess> {
  execFileSync("ip", ["address", "add", `${RELAY.host}/32`, "dev", "lo"], {
    env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
  });
  const [settings, acl] = [join(directory, "relay.conf"), join(directory, "acl.conf")];
  writeFileSync(acl, "ALLOW_IPSEC *.test\n");
  writeFileSync(
    settings,
    `Identity = "relay.test"; Realm = "test"; Port = ${RELAY.port}; SecPort = 0; No_SCTP; No_IPv6;
     ListenOn = "${RELAY.host}";
     LoadExtension = "${join(freeDiameter.root, "usr/lib/freeDiameter/acl_wl.fdx")}" : "${acl}";\n`,
  );
  const relay: LabProcess = new LabProcess({
    name: "freeDiameter",
    command: freeDiameter.path,
    args: ["-c", settings],
    env: freeDiameter.env,
    logPath: join(directory, "relay.log"),
    isReady: async () => relay.logs().includes("daemon initialized"),
  });
  await relay.start();
  return relay;
}

/** Passes TCP through, and keeps each message of either direction. */
async function startTap(target: SocketAddress) {
  const messages: Buffer[] = [];
  const server = createServer((near) => {
    const far = connect(target);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      let unread: Buffer = Buffer.alloc(0);
      from.on("error", () => to.destroy()).pipe(to);
      from.on("data", (chunk: Buffer) => {
        const split = splitDiameterStream(Buffer.concat([unread, chunk]));
        unread = split.rest;
        messages.push(...split.messages);
      });
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    messages,
    close: () => void server.close(),
  };
}

/** tshark's own account of each message, as text. */
function dissect(messages: readonly Buffer[], directory: string): string[] {
  const [dump, capture] = [join(directory, "mb2c.txt"), join(directory, "mb2c.pcap")];
  writeFileSync(
    dump,
    messages.map((bytes) => `000000 ${bytes.toString("hex").replace(/../g, "$& ")}\n`).join(""),
  );
  execFileSync("text2pcap", ["-q", "-T", "40000,3868", dump, capture], { stdio: "pipe" });
  const options = { encoding: "utf8", stdio: "pipe", maxBuffer: 64 << 20 } as const;
  return execFileSync("tshark", ["-n", "-r", capture, "-O", "diameter"], options)
    .split(/^Frame \d+:/m)
    .slice(1);
}

describeInNamespace(import.meta.url, "MB2-C against other implementations", () => {
  test("every procedure works through freeDiameter, and tshark reads the right values", async () => {
    const cluster = await startCluster({ services: [] });
    onTestFinished(() => cluster.close());
    const relay = await startRelay(cluster.directory);
    onTestFinished(() => relay.kill());
    const bmsc = await startBmsc({ relay: RELAY, originRealm: "test", tmgiLifetimeS: 90_000 });
    onTestFinished(() => bmsc.close());
    const tap = await startTap(RELAY);
    onTestFinished(tap.close);
    await expect.poll(() => bmsc.peers()).toEqual(["relay.test"]);
    const mb2c = {
      peers: [tap.address],
      originHost: "gcs.test",
      originRealm: "test",
      watchdog: "1s",
      heartbeat: "1m",
    };
    const { api, stop } = await startReadyReplica(cluster, { mb2c: { ...mb2c, retry: "50ms", drain: "0" } });

    bmsc.misbehave({ refuseBearer: BEARER_RESULT.noResources });
    const egress = { $case: "mb2c", value: { priorityLevel: 3, mayPreempt: true } } as const;
    const bearer = { serviceAreas: [1, 515], bitrateBps: 2_000_000, qci: 2, egress };
    const { name } = await api.createBearer({ bearer });
    await bearerLike(api, name, { stateDetail: expect.stringContaining("no resources") });
    bmsc.misbehave({});
    const { tmgi } = await bearerLike(api, name, ACTIVE);
    const port = bmsc.bearers()[0]?.address.port;
    await api.updateBearer({ bearer: { name, serviceAreas: [7] } });
    await expect.poll(() => bmsc.bearers()).toMatchObject([{ serviceAreas: [7] }]);

    // After a failure on the path, we refresh the TMGI to check on it.
    bmsc.misbehave({ resultCode: 3004 });
    await api.updateBearer({ bearer: { name, serviceAreas: [8] } });
    await bearerLike(api, name, { stateDetail: expect.stringMatching(/busy|no route/) });
    bmsc.misbehave({});
    await expect.poll(() => bmsc.bearers()).toMatchObject([{ serviceAreas: [8] }]);
    await bmsc.endBearer(tmgi);
    await expect.poll(() => bmsc.bearers()).toHaveLength(1);
    await bmsc.expireTmgi(tmgi);
    await expect.poll(() => bmsc.bearers()).toHaveLength(1);

    // The relay answers for a BM-SC that is away, and our bearer returns with it.
    await bmsc.close();
    await api.updateBearer({ bearer: { name, fec: { encoder: Fec_Encoder.BMSC } } });
    await bearerLike(api, name, { stateDetail: expect.stringContaining("no route to the destination") });
    await bmsc.listen();
    await expect.poll(() => bmsc.bearers()).toMatchObject([{ fec: true }]);
    await bearerLike(api, name, ACTIVE);
    await api.deleteBearer({ name });
    await expect.poll(() => bmsc.tmgis()).toEqual([]);
    await expect
      .poll(() => tap.messages.filter((bytes) => bytes.readUIntBE(5, 3) === 280).length)
      .toBeGreaterThan(1);
    await stop();

    const frames = dissect(tap.messages, cluster.directory);
    expect(frames).toHaveLength(tap.messages.length);
    const all = frames.join("");
    expect(all).not.toMatch(/Malformed|Severity level: Error/);
    // Wireshark's dictionary ends before FEC-Request, Userplane-Protocol-Result and the diagnostic.
    const unknown = [...all.matchAll(/Unknown AVP (\d+)/g)].map(([, code]) => code);
    expect(["3525", "3529", "3533"]).toEqual(expect.arrayContaining(unknown));

    const gar = [
      "GCS-Action (8388662)",
      "Flags: 0xc0",
      "3GPP MB2c (16777335)",
      "Origin-Host: gcs.test",
      "Restart-Counter: ",
    ];
    const gaa = ["GCS-Action (8388662)", "Flags: 0x40", "Origin-Host: bmsc.test", "DIAMETER_SUCCESS"];
    const gnr = ["GCS-Notification (8388663)", "Flags: 0xc0", "Destination-Host: gcs.test", `TMGI: ${tmgi}`];
    const qos = [
      "QCI_2",
      "Guaranteed-Bitrate-DL: 2000000",
      "Max-Requested-Bandwidth-DL: 2000000",
      "Priority-Level: 3",
    ];
    const expected = [
      [
        "Capabilities-Exchange (257)",
        "Product-Name: mcxcast",
        "Supported-Vendor-Id: 10415",
        "3GPP MB2c (16777335)",
      ],
      ["Capabilities-Exchange (257)", "Product-Name: freeDiameter", "DIAMETER_SUCCESS"],
      [...gar, "TMGI-Allocation-Request", "TMGI-Number: 1", "NO_STATE_MAINTAINED", "Feature-List: 9"],
      [...gaa, `MBMS Service ID: 0x${tmgi.slice(0, 6)}`, "(MNC): Unknown (01)", "days: 1", "seconds: 3600"],
      [
        ...gar,
        "START (0)",
        `TMGI: ${tmgi}`,
        ...qos,
        "CAPABILITY_ENABLED",
        "VULNERABILITY_DISABLED",
        "area code: 515",
      ],
      [...gaa, "Resources exceeded: Set", "Success: Not set"],
      [...gaa, "MBMS-Flow-Identifier: 0001", "BMSC-Address Address: 127.0.0.1", `BMSC-Port: ${port}`],
      [...gar, "UPDATE (2)", "MBMS-Flow-Identifier: 0001", "area codes: 1", "area code: 7"],
      [...gnr, "Bearer Terminated: Set"],
      [...gnr, "TMGI-Expiry"],
      ["GCS-Notification (8388663)", "Flags: 0x40", "Origin-Host: gcs.test", "DIAMETER_SUCCESS"],
      [...gar, "TMGI-Number: 0", `TMGI: ${tmgi}`],
      [...gar, "STOP (1)"],
      [...gar, "TMGI-Deallocation-Request", "TMGI: "],
      [...gaa, "TMGI-Deallocation-Response"],
      ["Origin-Host: relay.test", "DIAMETER_UNABLE_TO_DELIVER"],
      ["Device-Watchdog (280)", "Origin-Host: relay.test", "DIAMETER_SUCCESS"],
      ["Disconnect-Peer (282)", "REBOOTING"],
      ["Disconnect-Peer (282)", "Origin-Host: relay.test", "DIAMETER_SUCCESS"],
    ];
    expect(
      expected.filter((parts) => !frames.some((frame) => parts.every((part) => frame.includes(part)))),
    ).toEqual([]);
  });
});
