export { type CapturedDatagram, type CapturedPacket, readCapture, readUdp } from "./reader.js";
export {
  encodePcapHeader,
  encodePcapRecord,
  PCAP_HEADER_OCTETS,
  PCAP_RECORD_HEADER_OCTETS,
} from "./writer.js";
