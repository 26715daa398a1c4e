import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { UdpFlow } from "../../lib/protocol/ip/index.js";
import { encodePcapHeader, encodePcapRecord, readUdp } from "../../lib/protocol/pcap/index.js";
import { encodeAppPacket, encodeTransmissionControl, SERVICES } from "../../lib/protocol/rtcp/index.js";
import { hex, VECTORS, type VectorItem, vector } from "./vectors.js";

const directory = mkdtempSync(join(tmpdir(), "mcxcast-tshark-"));
const file = join(directory, "all.pcap");
const SIGNALLED_PORT = 41999;
const v4 = { source: { host: "192.0.2.1", port: 45000 }, destination: { host: "233.252.0.10", port: 41000 } };
const v6 = {
  source: { host: "2001:db8::1", port: 45000 },
  destination: { host: "ff3e::db8:0:10", port: 41000 },
};
const direct = (payload: Buffer) => new UdpFlow(v4).encode(payload);
const tunnelled = (payload: Buffer, ends = v6, mtu = 1500) =>
  new UdpFlow({ ...ends, mtu }).encode(payload).flatMap(direct);
const request = {
  type: "request",
  ssrc: 1,
  transmitter: "sip:zoë@example.org",
  priority: 7,
  urgency: "emergency",
} as const;
const threeMessages = Buffer.concat([
  vector("mcv3-unmap-pad1"),
  vector("mcpt-floor-idle"),
  vector("mcnc-notify-all-fields"),
]);
const longest = vector("mcv3-map-ssrc-ipv6-all-lines");

/** One capture holds every case, because tshark is slow to start. A case is judged by its last packet. */
const CASES: Record<string, Buffer[]> = {
  ...Object.fromEntries(VECTORS.map(({ name }) => [name, direct(vector(name))])),
  ...Object.fromEntries(VECTORS.map(({ name }) => [`MB2-U ${name}`, tunnelled(vector(name))])),
  "IPv4 fragments": tunnelled(threeMessages, v4, 70),
  "IPv6 fragments": tunnelled(threeMessages, v6, 100),
  "odd length": direct(hex("8060000100000002000000036162ff")),
  signalled: new UdpFlow({ ...v4, destination: { ...v4.destination, port: SIGNALLED_PORT } }).encode(longest),
  "every subtype": direct(
    Buffer.concat(
      SERVICES.mcvideo.messages.map(([name, subtype]) =>
        encodeAppPacket({ name, subtype, ssrc: 1, fields: [] }),
      ),
    ),
  ),
  "video request": direct(encodeTransmissionControl({ ...request, service: "mcvideo" })),
  "floor granted": direct(
    encodeTransmissionControl({
      ...request,
      service: "mcptt",
      type: "granted",
      transmitter: "sip:a@b",
      durationSeconds: 30,
    }),
  ),
  "unknown field": direct(hex("8fcc0005 11223344 4d435631 c80002aa bb000000 0802002b")),
  ...Object.fromEntries(
    [...longest.keys()].map((at) => [
      `damaged ${at}`,
      direct(Buffer.from(longest).fill(at % 2 ? 0x03 : 0xe1, at, at + 1)),
    ]),
  ),
};

const NAMED_FIELDS: Record<string, string> = {
  "Group ID": "group_id",
  "Transmitting user": "transmitting_user",
  "Audio SSRC": "audio_ssrc",
  "Video SSRC": "video_ssrc",
  "Permission to Request": "permission",
  "Transmission Indicator": "indicator",
  Source: "source",
  "Message Name": "message_name",
  "Message Type": "message_type",
  Status: "status",
  "Status changing user": "status_changing_user",
  "Group call ongoing": "call_ongoing",
  "Group broadcast alias": "broadcast_alias",
  "Group regroup alias": "regroup_alias",
  "Monitoring State": "monitoring_state",
};
const LAYOUTS: Record<string, string> = {
  "mcvideo-with-ssrc": "control-ssrc",
  "mcvideo-published": "published",
  mcptt: "published",
};

function expectedFields({ name, type, value }: VectorItem): [string, string | number][] {
  if (typeof value !== "object") return [[`mcx.${NAMED_FIELDS[name]}`, value]];
  return Object.entries(value).map(([key, part]) => {
    if (key === "serviceId") return ["mcx.tmgi.service_id", Number.parseInt(String(part), 16)];
    if (key === "address") return [`mcx.subchannel.${String(part).includes(":") ? "ipv6" : "ipv4"}`, part];
    const field = key
      .replace("floor", "control")
      .replace("media", "audio")
      .replace(/[A-Z]/, "_$&")
      .toLowerCase();
    return [`mcx.${type}.${field}`, key === "layout" ? (LAYOUTS[part] ?? "") : part];
  });
}

const dissected = new Map<string, Map<string, string[]>>();
const values = (name: string, field: string) => dissected.get(name)?.get(field) ?? [];

beforeAll(() => {
  const packets = Object.values(CASES).flat();
  writeFileSync(
    file,
    Buffer.concat([
      encodePcapHeader(),
      ...packets.map((packet, n) => encodePcapRecord(1_700_000_000_000 + n, packet)),
    ]),
  );
  const options = [
    "-n",
    "-X",
    "lua_script:deploy/wireshark/mcxcast.lua",
    "-d",
    `udp.port==${SIGNALLED_PORT},rtcp`,
    "-o",
    "ip.check_checksum:TRUE",
    "-o",
    "udp.check_checksum:TRUE",
  ];
  const pdml = execFileSync("tshark", ["-r", file, ...options, "-T", "pdml"], {
    encoding: "utf8",
    maxBuffer: 2 ** 26,
    stdio: "pipe",
  });
  const frames = pdml.split("<packet>");
  let number = 0;
  for (const [name, { length }] of Object.entries(CASES)) {
    const fields = new Map<string, string[]>();
    number += length;
    for (const [, field = "", attributes = ""] of frames[number]?.matchAll(
      /<(?:field|proto) name="([^"]+)"(.*)>/g,
    ) ?? []) {
      fields.set(field, [...(fields.get(field) ?? []), / show="([^"]*)"/.exec(attributes)?.[1] ?? ""]);
    }
    dissected.set(name, fields);
  }
});

afterAll(() => rmSync(directory, { recursive: true }));

test.each(VECTORS.filter(({ name }) => !name.startsWith("mcpt-")))(
  "the dissector shows every value of $name, also inside MB2-U",
  ({ name, messages }) => {
    for (const { app, message, subtype, ssrc, ackRequested, items } of messages) {
      const want = [
        ["mcx.name", app],
        ["mcx.message", message],
        ["mcx.subtype", subtype],
        ...items.flatMap(expectedFields),
      ];
      if (ssrc !== null) want.push(["mcx.ssrc", ssrc]);
      for (const frame of [name, `MB2-U ${name}`]) {
        for (const [field, value] of want) {
          const shown = values(frame, String(field));
          expect(typeof value === "number" ? shown.map(Number) : shown, `${frame}: ${field}`).toContain(
            value,
          );
        }
        expect(values(frame, "mcx.ack_requested").some((shown) => /1|True/.test(shown))).toBe(ackRequested);
        expect(values(frame, "mcx.malformed")).toEqual([]);
      }
    }
    expect(values(`MB2-U ${name}`, "mb2u")).toHaveLength(1);
  },
);

test.each(["IPv4 fragments", "IPv6 fragments"])(
  "Wireshark reassembles our %s and reads all three messages",
  (name) => {
    expect(CASES[name]?.length).toBeGreaterThan(3);
    expect(values(name, "mcx.message")).toEqual(["Unmap Group To Bearer", "Group Dynamic Data Notify"]);
    expect(values(name, "rtcp.app.name")).toEqual(["MCPT"]);
  },
);

test("Wireshark finds every checksum good", () => {
  for (const name of Object.keys(CASES)) {
    const statuses = [...values(name, "ip.checksum.status"), ...values(name, "udp.checksum.status")];
    expect(statuses.join(""), name).toMatch(/^1{2,4}$/);
  }
});

test("the dissector and the codec name every MCVideo message alike", () => {
  expect(values("every subtype", "mcx.message")).toEqual(
    SERVICES.mcvideo.messages.map(([, , title]) => title),
  );
});

test("Wireshark reads what the simulators send", () => {
  expect(
    ["mcx.user_id", "mcx.priority", "mcx.indicator"].flatMap((field) => values("video request", field)),
  ).toEqual([request.transmitter, "7", "0x1000"]);
  const floor = [
    "rtcp.app.subtype",
    "rtcp.app_data.mcptt.priority",
    "rtcp.app_data.mcptt.duration",
    "rtcp.app_data.mcptt.user_id",
  ];
  expect(floor.flatMap((field) => values("floor granted", field))).toEqual(["1", "7", "30", "sip:a@b"]);
});

test("the dissector works on a port given to RTCP, skips unknown fields and leaves RTP alone", () => {
  expect(values("signalled", "mcx.subchannel.fec_port")).toEqual(["41006"]);
  expect([values("unknown field", "mcx.unknown"), values("unknown field", "mcx.sequence")]).toEqual([
    ["aa:bb"],
    ["43"],
  ]);
  expect([...values("odd length", "mcx"), ...values("odd length", "mb2u")]).toEqual([]);
});

test("damage is marked as malformed and never raises a Lua error", () => {
  expect(Object.keys(CASES).filter((name) => values(name, "_ws.lua.error").length > 0)).toEqual([]);
  expect(values("damaged 45", "mcx.malformed")).not.toEqual([]);
});

test.each(["pcapng", "nsecpcap"])("we read the %s that editcap writes", (format) => {
  const converted = join(directory, format);
  execFileSync("editcap", ["-F", format, file, converted]);
  const original = [...readUdp(readFileSync(file))];
  expect(original).toHaveLength(Object.values(CASES).flat().length);
  expect([...readUdp(readFileSync(converted))]).toEqual(original);
});
