import { decodeIp, type SocketAddress } from "../address.js";
import { MbmsError } from "../errors.js";
import { addToChecksum, finishChecksum } from "./checksum.js";
import {
  IPV4_HEADER_OCTETS,
  IPV4_MORE_FRAGMENTS,
  IPV6_FRAGMENT_PROTOCOL,
  IPV6_HEADER_OCTETS,
  UDP_HEADER_OCTETS,
  UDP_PROTOCOL,
} from "./headers.js";
import { type Fragment, Reassembly } from "./reassembly.js";

export interface UdpDatagram {
  readonly source: SocketAddress;
  readonly destination: SocketAddress;
  readonly ttl: number;
  /** A view of the packet, unless it came in fragments. */
  readonly payload: Buffer;
}

interface IpPacket {
  /** Source, then destination. */
  readonly addresses: Buffer;
  readonly ttl: number;
  readonly protocol: number;
  readonly fragment: Fragment | undefined;
  readonly data: Buffer;
}

/** Hop-by-hop options, routing and destination options: all are skipped alike. */
const IPV6_EXTENSIONS = new Set([0, 43, 60]);

/** Reads UDP datagrams out of IPv4 and IPv6 packets, and reassembles fragments. */
export class UdpDecoder {
  readonly #verifyChecksums: boolean;
  readonly #reassembly = new Reassembly();

  /** Turn verification off for captures taken at a sender, whose network card adds the checksums later. */
  constructor({ verifyChecksums = true } = {}) {
    this.#verifyChecksums = verifyChecksums;
  }

  /** The datagram, or nothing for a fragment that completes none. */
  decode(packet: Buffer, nowMs: number): UdpDatagram | undefined {
    const isIpv6 = (packet[0] ?? 0) >> 4 === 6;
    const { addresses, ttl, protocol, fragment, data } = isIpv6
      ? decodeIpv6(packet)
      : decodeIpv4(packet, this.#verifyChecksums);
    if (protocol !== UDP_PROTOCOL)
      throw new MbmsError("IP_UNSUPPORTED", `IP protocol ${protocol} is not UDP`);
    const udp = fragment ? this.#reassembly.add(addresses, fragment, data, nowMs) : data;
    if (!udp) return undefined;

    const length = udp.length < UDP_HEADER_OCTETS ? 0 : udp.readUInt16BE(4);
    if (length < UDP_HEADER_OCTETS || length > udp.length) {
      throw malformed(`UDP length ${length} does not match the ${udp.length} octets that IP carries`);
    }
    if (this.#verifyChecksums && (isIpv6 || udp.readUInt16BE(6) !== 0)) {
      const pseudoHeader = addToChecksum(UDP_PROTOCOL + length, addresses, 0, addresses.length);
      if (finishChecksum(addToChecksum(pseudoHeader, udp, 0, length)) !== 0)
        throw malformed("UDP checksum is wrong");
    }
    const half = addresses.length / 2;
    return {
      source: { host: decodeIp(addresses.subarray(0, half)), port: udp.readUInt16BE(0) },
      destination: { host: decodeIp(addresses.subarray(half)), port: udp.readUInt16BE(2) },
      ttl,
      payload: udp.subarray(UDP_HEADER_OCTETS, length),
    };
  }
}

/** Whether a UDP payload is exactly one IP packet, as on MB2-U. RTP and RTCP start with other bits. */
export function isIpPacket(bytes: Buffer): boolean {
  if (bytes.length < IPV4_HEADER_OCTETS) return false;
  const version = bytes.readUInt8(0) >> 4;
  if (version === 4) return bytes.readUInt16BE(2) === bytes.length;
  return version === 6 && IPV6_HEADER_OCTETS + bytes.readUInt16BE(4) === bytes.length;
}

/** RFC 791 §3.1. */
function decodeIpv4(packet: Buffer, verifyChecksum: boolean): IpPacket {
  if (packet.length < IPV4_HEADER_OCTETS) throw malformed(`IP packet has only ${packet.length} octets`);
  const first = packet.readUInt8(0);
  if (first >> 4 !== 4) throw malformed(`IP version is ${first >> 4}, want 4 or 6`);
  const start = 4 * (first & 0x0f);
  const end = packet.readUInt16BE(2);
  if (start < IPV4_HEADER_OCTETS || start > end || end > packet.length) {
    throw malformed(
      `IPv4 header of ${start} and length of ${end} octets do not fit a packet of ${packet.length}`,
    );
  }
  if (verifyChecksum && finishChecksum(addToChecksum(0, packet, 0, start)) !== 0) {
    throw malformed("IPv4 header checksum is wrong");
  }
  const flags = packet.readUInt16BE(6);
  return {
    addresses: packet.subarray(12, 20),
    ttl: packet.readUInt8(8),
    protocol: packet.readUInt8(9),
    fragment: fragmentOf(packet.readUInt16BE(4), 8 * (flags & 0x1fff), (flags & IPV4_MORE_FRAGMENTS) !== 0),
    data: packet.subarray(start, end),
  };
}

/** RFC 8200 §3 and §4. */
function decodeIpv6(packet: Buffer): IpPacket {
  const end = IPV6_HEADER_OCTETS + (packet.length < IPV6_HEADER_OCTETS ? 0 : packet.readUInt16BE(4));
  if (end > packet.length) throw malformed(`IPv6 packet has ${packet.length} octets, want ${end}`);
  let protocol = packet.readUInt8(6);
  let at = IPV6_HEADER_OCTETS;
  let fragment: Fragment | undefined;
  while (!fragment && (IPV6_EXTENSIONS.has(protocol) || protocol === IPV6_FRAGMENT_PROTOCOL)) {
    const isFragment = protocol === IPV6_FRAGMENT_PROTOCOL;
    const octets = isFragment ? 8 : 8 + 8 * (packet[at + 1] ?? 0);
    if (at + octets > end) throw malformed(`IPv6 extension header ${protocol} is cut off`);
    if (isFragment) {
      const place = packet.readUInt16BE(at + 2);
      fragment = fragmentOf(packet.readUInt32BE(at + 4), place & ~7, (place & 1) !== 0);
    }
    protocol = packet.readUInt8(at);
    at += octets;
  }
  const addresses = packet.subarray(8, IPV6_HEADER_OCTETS);
  return { addresses, ttl: packet.readUInt8(7), protocol, fragment, data: packet.subarray(at, end) };
}

function fragmentOf(identification: number, offset: number, more: boolean): Fragment | undefined {
  return offset > 0 || more ? { identification, offset, more } : undefined;
}

function malformed(problem: string): MbmsError {
  return new MbmsError("IP_MALFORMED", problem);
}
