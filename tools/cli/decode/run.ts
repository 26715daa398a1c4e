import { gunzipSync } from "node:zlib";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { isIpPacket, UdpDecoder } from "../../../lib/protocol/ip/index.js";
import { readCapture } from "../../../lib/protocol/pcap/index.js";
import { isRtcp } from "../../../lib/protocol/rtp/index.js";
import { readInput, readInputText } from "../input.js";
import { note, print, printJson } from "../output.js";
import {
  type ExplainedDatagram,
  explainDatagram,
  formatDatagram,
  pathOf,
  problemsOf,
  unwrap,
} from "./datagram.js";
import { parseHexArguments, parsePastedHex } from "./pasted-hex.js";

const ETHERNET_HEADER_OCTETS = 14;
const MAX_CAPTURE_OCTETS = 2 ** 31 - 1;
const APP = 204;

export async function decodeHex(texts: readonly string[], json: boolean): Promise<void> {
  const fromStdin = texts.length === 1 && texts[0] === "-";
  const inputs = fromStdin ? parsePastedHex(await readInputText("-")) : parseHexArguments(texts);
  if (inputs.length === 0) throw new MbmsError("HEX_MALFORMED", "there is no hex to decode");
  const decoder = new UdpDecoder({ verifyChecksums: false });
  const datagrams = inputs.flatMap((bytes) => {
    // Wireshark's "Copy as hex" of a whole frame starts with the Ethernet header.
    const afterEthernet = bytes.subarray(ETHERNET_HEADER_OCTETS);
    const payload = !isRtcp(bytes) && isIpPacket(afterEthernet) ? afterEthernet : bytes;
    const inner = unwrap({ path: [], payload }, decoder, 0);
    return inner ? [explainDatagram(inner)] : [];
  });
  if (datagrams.length === 0)
    throw new MbmsError("IP_MALFORMED", "these IP fragments make no whole datagram");
  show(datagrams, json);
  const [problem] = datagrams.flatMap(problemsOf);
  if (problem) throw new MbmsError("RTCP_MALFORMED", problem);
}

/** Shows the datagrams that hold an APP message. A malformed one is a finding here, not a failure. */
export async function decodeCapture(path: string, json: boolean): Promise<void> {
  const file = decompress(await readInput(path, MAX_CAPTURE_OCTETS));
  const outerDecoder = new UdpDecoder({ verifyChecksums: false });
  const innerDecoder = new UdpDecoder({ verifyChecksums: false });
  const datagrams: ExplainedDatagram[] = [];
  let packets = 0;
  let truncated = 0;
  const explainPacket = (ip: Buffer, timeMs: number): ExplainedDatagram | undefined => {
    try {
      const outer = outerDecoder.decode(ip, timeMs);
      const inner = outer && unwrap({ path: pathOf(outer), payload: outer.payload }, innerDecoder, timeMs);
      if (!inner || !isRtcp(inner.payload)) return undefined;
      const datagram = explainDatagram(inner);
      const hasApp =
        inner.payload[1] === APP || datagram.messages.some(({ packetType }) => packetType === APP);
      return hasApp ? datagram : undefined;
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      return undefined;
    }
  };
  try {
    for (const packet of readCapture(file)) {
      packets++;
      if (packet.truncated) truncated++;
      const datagram = packet.ip && explainPacket(packet.ip, packet.timeMs);
      if (datagram)
        datagrams.push({ packet: packet.number, time: new Date(packet.timeMs).toJSON(), ...datagram });
    }
  } catch (error) {
    if (packets > 0) show(datagrams, json);
    throw error;
  }
  show(datagrams, json);
  const malformed = datagrams.filter((datagram) => problemsOf(datagram).length > 0).length;
  note(`${packets} packets, ${datagrams.length} with control messages, ${malformed} of them malformed`);
  if (truncated > 0)
    note(`${truncated} packets were cut short by the capture's snap length and are not decoded`);
}

function show(datagrams: readonly ExplainedDatagram[], json: boolean): void {
  if (json) printJson(datagrams);
  else if (datagrams.length > 0) print(datagrams.map(formatDatagram).join("\n\n"));
}

function decompress(file: Buffer): Buffer {
  if (file[0] !== 0x1f || file[1] !== 0x8b) return file;
  try {
    return gunzipSync(file, { maxOutputLength: MAX_CAPTURE_OCTETS });
  } catch (error) {
    throw new MbmsError("CAPTURE_MALFORMED", `cannot decompress the capture: ${messageOf(error)}`, {
      cause: error,
    });
  }
}
