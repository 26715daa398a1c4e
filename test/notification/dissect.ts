import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { UdpFlow } from "../../lib/protocol/ip/index.js";
import { encodePcapHeader, encodePcapRecord } from "../../lib/protocol/pcap/index.js";

const FIELDS = ["frame.protocols", "sip.Method", "sip.Status-Code", "_ws.malformed", "_ws.expert.message"];

/** What tshark makes of each SIP message. */
export function dissect(directory: string, messages: readonly Buffer[]) {
  const flow = new UdpFlow({
    source: { host: "192.0.2.1", port: 5060 },
    destination: { host: "192.0.2.2", port: 5060 },
  });
  const file = join(directory, "sip.pcap");
  const records = messages.map((message, index) => encodePcapRecord(index, flow.encode(message)[0]));
  writeFileSync(file, Buffer.concat([encodePcapHeader(), ...records]));
  const args = ["-n", "-r", file, "-T", "fields", ...FIELDS.flatMap((field) => ["-e", field])];
  const lines = execFileSync("tshark", args, { encoding: "utf8", stdio: "pipe" }).split("\n").slice(0, -1);
  return lines.map((line) => {
    const [protocols, method, status, ...complaints] = line.split("\t");
    return { protocols, kind: method || status, complaints: complaints.join("") };
  });
}
