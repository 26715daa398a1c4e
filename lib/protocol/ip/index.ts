export { udpOverheadOctets } from "./headers.js";
export { isIpPacket, type UdpDatagram, UdpDecoder } from "./udp-decoder.js";
export { UdpFlow, type UdpFlowOptions } from "./udp-flow.js";
