// A call-control server puts a group call on air. Start `mcxcast dev`, create the bearer
// cell-1 as docs/getting-started.md shows, and run:
//
//   node examples/call-control.js [ADDRESS_OF_MEDIA] [BEARER]
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import {
  connectGrpc,
  Mapping_State,
  ReportListeningRequest_Scope as Scope,
  SessionServiceService,
} from "mcxcast";

const [address = "127.0.0.1:7103", bearer = "bearers/cell-1"] = process.argv.slice(2);
const api = connectGrpc(SessionServiceService, address, { token: process.env.MCXCAST_CLIENT_TOKEN });

// Stands in for the controlling function. Real addresses come from each leg's SDP offer or answer.
const controlling = createSocket("udp4");
await once(controlling.bind(0, "127.0.0.1"), "listening");
const controllingLeg = { video: { remote: `127.0.0.1:${controlling.address().port}` } };

// 1. The call is set up.
const session = await api.createSession({ session: { group: "sip:fire@example.org", bitrateBps: 500_000 } });
try {
  // 2. Each user joins. The edge's addresses go into the SDP.
  const members = [];
  for (const user of ["sip:alice@example.org", "sip:bob@example.org"]) {
    const member = await api.createMember({ parent: session.name, member: { user, controllingLeg } });
    console.log(`${user} gets video from ${member.clientLeg?.video?.local}`);
    members.push(member);
  }

  // 3. Handsets say that they hear the bearer. With `notification`, SIP reports do this for you.
  for (const { name } of members) {
    await api.reportListening({ name, bearer, scope: Scope.GENERAL_PURPOSE, listening: true });
  }

  // 4. Media starts a conversation, which the edge maps onto the bearer.
  const port = Number(members[0]?.controllingLeg?.video?.local.split(":").at(-1));
  let mapping;
  for (let sequence = 0; mapping?.state !== Mapping_State.MAPPED; sequence++) {
    if (sequence === 100)
      throw new Error(`the call stays on unicast: ${mapping?.detail ?? "no bearer fits"}`);
    controlling.send(Buffer.of(0x80, 96, 0, sequence, 0, 0, 0, 0, 0, 0, 0, 1, 0), port, "127.0.0.1");
    await setTimeout(100);
    [mapping] = (await api.getSession({ name: session.name })).mappings;
  }
  console.log(
    `on air: TMGI ${mapping.tmgi}, ${mapping.subchannel?.address}:${mapping.subchannel?.videoPort}`,
  );

  // 5. Each handset joins the subchannel and says so. Only now does its unicast stop.
  for (const { name } of members) {
    const member = await api.reportListening({ name, bearer, scope: Scope.SESSION, listening: true });
    console.log(`${member.user}: ${member.explanation}`);
  }
} finally {
  await api.deleteSession({ name: session.name });
  controlling.close();
  api.close();
}
