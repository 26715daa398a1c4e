// The edge against what its host allows.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { SessionServiceService } from "../../lib/api/generated/mcxcast/v1/session.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { describeInNamespace } from "../support/namespace.js";
import { openBearer, openCall, rtp } from "./peers.js";

async function start(options) {
  const cluster = await startCluster(options);
  onTestFinished(() => cluster.close());
  return cluster;
}

test("a capped receive buffer is warned of, and a session that nobody deletes goes when idle", async () => {
  const media = { sessionIdleTimeout: "1s", udp: { bufferBytes: 2 ** 29 } };
  const cluster = await start({ services: ["media"], settings: { media } });
  const edge = cluster.replica("media");
  expect(edge.logs()).toContain("raise net.core.rmem_max");

  const sessions = cluster.client(SessionServiceService);
  const { name: parent } = await sessions.createSession({ session: {} });
  await sessions.createMember({ parent, member: { user: "sip:a@example.org" } });
  await expect.poll(() => edge.logs()).toContain("an idle session was deleted");
  expect((await sessions.listSessions({})).sessions).toEqual([]);
  expect(await edge.metric("mcxcast_media_ports", { state: "used" })).toBe(0);
});

describeInNamespace(import.meta.url, "addresses", () => {
  test("an edge does not start on an address that its host lacks, and names the errno", async () => {
    const cluster = await start({ services: [] });
    await expect(cluster.addReplica("media", { media: { bind: "192.0.2.9" } })).rejects.toThrow(
      /192\.0\.2\.9.*EADDRNOTAVAIL/,
    );
  });

  test("a call goes out as IPv6 multicast on the bearer's interface", async () => {
    const cluster = await start({ services: ["bearer", "subchannel", "media"] });
    const bearer = await openBearer(cluster, {
      egress: { $case: "multicast", value: { interface: "lo", ttl: 1 } },
      generalPurposeSubchannel: { address: "ff15::1" },
    });
    const join = async (address, port) => {
      const packets = [];
      const socket = createSocket("udp6", (packet) => packets.push(packet));
      onTestFinished(() => void socket.close());
      await once(socket.bind(port, address), "listening");
      socket.addMembership(address, "::%lo");
      return packets;
    };
    const maps = await join("ff15::1", bearer.generalPurposeSubchannel.port);
    const { members, putOnAir } = await openCall(cluster, 2);
    const { address, videoPort } = await putOnAir(bearer, members);
    const video = await join(address, videoPort);
    for (const sequence of [1, 2]) for (const member of members) member.sendVideo(rtp(sequence));

    await expect.poll(() => video).toEqual([rtp(1), rtp(2)]);
    expect(maps[0].toString("hex")).toContain("ff150000000000000000000000000001");
    expect(members.map((member) => member.video.packets)).toEqual([[], []]);
  });
});
