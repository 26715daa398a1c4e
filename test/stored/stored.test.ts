// Every dump in this folder must open in every later release. The records name ports of loopback, so they
// are opened only where all of those are ours.

import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { Bearer } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { Key } from "../../lib/api/generated/mcxcast/v1/key.js";
import { Member } from "../../lib/api/generated/mcxcast/v1/session.js";
import type { ServiceName } from "../../lib/platform/service/names.js";
import { parseSocketAddress } from "../../lib/protocol/address.js";
import { UdpDecoder } from "../../lib/protocol/ip/index.js";
import {
  deriveMaster,
  formatKeyId,
  readSrtcpTrailer,
  SRTCP_HIGH_INDEX,
  SrtcpCipher,
  SrtcpSender,
} from "../../lib/protocol/srtp/index.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { mergeSettings } from "../../tools/lab/cluster/settings-tree.js";
import { SERVER_IDENTITY } from "../../tools/lab/scenario/keys.js";
import { startSipCore } from "../../tools/lab/sip/index.js";
import { report } from "../security/key-fixtures.js";
import { describeInNamespace } from "../support/namespace.js";
import { READ_ANSWERS, readEvents } from "./answers.js";
import { type Dump, writeContents } from "./dump.js";
import { formatsIn, formatsInSource } from "./formats.js";

const folder = new URL(".", import.meta.url);
const dumps = readdirSync(folder)
  .filter((name) => name.endsWith(".json"))
  .map((name) => ({ name, dump: JSON.parse(readFileSync(new URL(name, folder), "utf8")) as Dump }));

test("the dumps hold every record format and bucket of the source, and nothing without a version", () => {
  const dumped = dumps.flatMap(({ dump }) => formatsIn(dump));
  expect(formatsInSource()).toContain("bearer 1");
  expect(formatsInSource().filter((format) => !dumped.includes(format))).toEqual([]);
  expect(dumped.filter((format) => format.startsWith("unversioned"))).toEqual([]);
});

describeInNamespace(import.meta.url, "stored records", () => {
  test.each(dumps)("$name opens whole, and SRTCP indexes go on above its marks", async ({ dump }) => {
    const peers = await playPeers(dump);
    const core = await startSipCore();
    onTestFinished(() => core.close());
    const notification = { sip: { core: core.uri, identity: SERVER_IDENTITY } };
    const cluster = await startCluster({
      services: [],
      settings: mergeSettings({ notification }, dump.settings),
      env: {
        NODE_OPTIONS: `--import=${new URL("clock.js", folder)}`,
        CLOCK_SHIFT_MS: `${Date.parse(dump.time) - Date.now()}`,
      },
    });
    onTestFinished(() => cluster.close());
    await writeContents(cluster, withLiveLeases(dump));

    const open = async (service: ServiceName) => {
      await cluster.addReplica(service);
      await expect
        .poll(() => READ_ANSWERS[service](cluster), { interval: 200 })
        .toMatchObject({ ...dump.answers[service] });
    };
    // The edge comes last, or what it writes back could stand in for a lease or a claim that did not open.
    await Promise.all((["bearer", "subchannel", "security", "notification"] as const).map(open));
    await open("media");
    const { events } = dump.answers.events as { events: unknown[] };
    expect(await readEvents(cluster, events.length)).toMatchObject({ events });

    // The tag at the top of a key ID: CSK, SPK and MSCCK (TS 33.180 Annex G).
    const purposes = () => [...new Set(peers.received.map(({ key }) => key.keyId >>> 28))].sort();
    const provoked = () => {
      peers.sendReports();
      return purposes();
    };
    await expect.poll(provoked, { interval: 200 }).toEqual(expect.arrayContaining([2, 3, 5]));
    for (const { key, index, packet } of peers.received) {
      expect(key.mark).toBeGreaterThan(SRTCP_HIGH_INDEX);
      expect(index).toBeGreaterThanOrEqual(key.mark);
      expect(new SrtcpCipher(key.master).unprotect(packet)).toBeDefined();
    }
    for (const replica of cluster.replicas())
      expect(replica.logs()).not.toMatch(/RECORD_|RESTORE_FAILED|stored .*record/);
  });
});

/** The clock of Redis cannot be set back, so heartbeats and leases, which follow it, are moved ahead instead. */
function withLiveLeases(dump: Dump): Dump {
  const redis = structuredClone(dump.redis);
  for (const key of ["mcxcast:media:beats", "mcxcast:subchannel:expiries"]) {
    const entries = redis[key]?.entries ?? {};
    for (const field of Object.keys(entries)) entries[field] = `${Date.now() + 3_600_000}`;
  }
  return { ...dump, redis };
}

/** Stands at the addresses of the BM-SC and of both peers of the unicast call, and keeps the SRTCP that comes. */
async function playPeers({ keys: dumped, answers }: Dump) {
  const keys = dumped.map((each) => {
    const master = deriveMaster({
      ...each,
      key: Buffer.from(each.key, "hex"),
      rand: Buffer.from(each.rand, "hex"),
    });
    return { ...each, master };
  });
  const received: { key: (typeof keys)[number]; index: number; packet: Buffer }[] = [];
  const listen = async (address = "", unwrap = (datagram: Buffer): Buffer | undefined => datagram) => {
    const { host, port } = parseSocketAddress(address);
    const socket = createSocket("udp4", (datagram) => {
      const packet = unwrap(datagram);
      const trailer = packet && readSrtcpTrailer(packet);
      const key = keys.find(({ keyId }) => keyId === trailer?.keyId);
      if (packet && trailer && key) received.push({ key, index: trailer.index, packet });
    });
    await once(socket.bind(port, host), "listening");
    onTestFinished(() => void socket.close());
    return socket;
  };

  const { bearers, members, keys: named } = Object.assign({}, ...Object.values(answers));
  const decoder = new UdpDecoder();
  for (const { egress } of (bearers as unknown[]).map(Bearer.fromJSON)) {
    if (egress?.$case === "mb2u") await listen(egress.value.address, (ip) => decoder.decode(ip, 0)?.payload);
  }
  const member = (members as unknown[])
    .map(Member.fromJSON)
    .find(({ name }) => name.startsWith("sessions/unicast/"));
  const senders: (() => void)[] = [];
  for (const leg of [member?.clientLeg, member?.controllingLeg]) {
    const keyId = (named as unknown[]).map(Key.fromJSON).find(({ name }) => name === leg?.key)
      ?.versions[0]?.keyId;
    const key = keys.find((each) => formatKeyId(each.keyId) === keyId);
    if (!key || !leg?.video) throw new Error("the dump has no protected unicast call");
    const socket = await listen(leg.video.remote);
    const { host, port } = parseSocketAddress(leg.video.local);
    const sender = new SrtcpSender(key.master, 0);
    senders.push(() => socket.send(sender.protect(report(key.keyId)), port, host));
  }
  return { received, sendReports: () => senders.forEach((send) => send()) };
}
