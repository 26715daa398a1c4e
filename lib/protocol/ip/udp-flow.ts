import { encodeIp, ipFamily, type SocketAddress } from "../address.js";
import { MbmsError } from "../errors.js";
import { addToChecksum, finishChecksum } from "./checksum.js";
import {
  IPV4_HEADER_OCTETS,
  IPV4_MORE_FRAGMENTS,
  IPV6_FRAGMENT_HEADER_OCTETS,
  IPV6_FRAGMENT_PROTOCOL,
  IPV6_HEADER_OCTETS,
  UDP_HEADER_OCTETS,
  UDP_PROTOCOL,
  udpOverheadOctets,
} from "./headers.js";

export interface UdpFlowOptions {
  readonly source: SocketAddress;
  readonly destination: SocketAddress;
  /** Default 64. */
  readonly ttl?: number | undefined;
  readonly dscp?: number | undefined;
  /** The longest IP packet; `encode` fragments what is longer. Default 65535. */
  readonly mtu?: number | undefined;
  /** Whether IPv4 datagrams get a UDP checksum (default true). IPv6 ones always do (RFC 8200 §8.1). */
  readonly checksum?: boolean | undefined;
}

const MAX_PACKET_OCTETS = 0xffff;
const MIN_MTU = 68;

/** Shared by all flows: receivers match fragments by addresses and this number, not by ports. */
let lastIdentification = 0;

/**
 * Writes the IP and UDP headers of one flow, as MB2-U carries them (TS 29.468 §7; RFC 791, RFC 8200, RFC 768).
 * All that does not depend on the payload is computed once.
 */
export class UdpFlow {
  readonly headerOctets: number;
  readonly #isIpv4: boolean;
  readonly #mtu: number;
  readonly #hasChecksum: boolean;
  readonly #template: Buffer;
  readonly #ipSum: number;
  readonly #udpSum: number;

  constructor({
    source,
    destination,
    ttl = 64,
    dscp = 0,
    mtu = MAX_PACKET_OCTETS,
    checksum = true,
  }: UdpFlowOptions) {
    const family = ipFamily(destination.host);
    if (ipFamily(source.host) !== family) {
      throw new MbmsError(
        "IP_INVALID",
        `${source.host} and ${destination.host} are of different IP versions`,
      );
    }
    this.headerOctets = udpOverheadOctets(family);
    this.#isIpv4 = family === 4;
    this.#mtu = inRange("MTU", mtu, MIN_MTU, MAX_PACKET_OCTETS);
    this.#hasChecksum = checksum || family === 6;

    const template = Buffer.alloc(this.headerOctets);
    const udpAt = this.headerOctets - UDP_HEADER_OCTETS;
    const addresses = Buffer.concat([encodeIp(source.host), encodeIp(destination.host)]);
    const trafficClass = inRange("DSCP", dscp, 0, 63) << 2;
    inRange("TTL", ttl, 0, 255);
    if (this.#isIpv4) template.set([0x45, trafficClass, 0, 0, 0, 0, 0, 0, ttl, UDP_PROTOCOL]);
    else template.set([0x60 | (trafficClass >> 4), trafficClass << 4, 0, 0, 0, 0, UDP_PROTOCOL, ttl]);
    template.set(addresses, udpAt - addresses.length);
    template.writeUInt16BE(inRange("source port", source.port, 0, 0xffff), udpAt);
    template.writeUInt16BE(inRange("destination port", destination.port, 0, 0xffff), udpAt + 2);
    this.#template = template;
    this.#ipSum = addToChecksum(0, template, 0, IPV4_HEADER_OCTETS);
    this.#udpSum = addToChecksum(UDP_PROTOCOL, template, udpAt - addresses.length, template.length);
  }

  /** Whether a payload goes into one packet. If not, use `encode`. */
  fits(payloadLength: number): boolean {
    return this.headerOctets + payloadLength <= this.#mtu;
  }

  /** Writes the headers before a payload that is already at `offset + headerOctets`. Returns the whole length. */
  writeHeader(target: Uint8Array, offset: number, payloadLength: number): number {
    const length = this.#packetLength(target, offset, payloadLength);
    const udpLength = UDP_HEADER_OCTETS + payloadLength;
    const payloadAt = offset + this.headerOctets;
    target.set(this.#template, offset);
    if (this.#isIpv4) {
      const identification = nextIdentification() & 0xffff;
      putHalfWord(target, offset + 2, length);
      putHalfWord(target, offset + 4, identification);
      putHalfWord(target, offset + 10, finishChecksum(this.#ipSum + length + identification));
    } else putHalfWord(target, offset + 4, udpLength);
    putHalfWord(target, payloadAt - 4, udpLength);
    if (this.#hasChecksum) {
      // The length is in the pseudo-header too. Zero would mean "no checksum".
      const sum = addToChecksum(this.#udpSum + 2 * udpLength, target, payloadAt, offset + length);
      putHalfWord(target, payloadAt - 2, finishChecksum(sum) || 0xffff);
    }
    return length;
  }

  /** Copies a payload to `offset + headerOctets` and writes its headers. Returns the whole length. */
  write(
    target: Uint8Array,
    offset: number,
    source: Buffer,
    sourceOffset: number,
    payloadLength: number,
  ): number {
    this.#packetLength(target, offset, payloadLength);
    source.copy(target, offset + this.headerOctets, sourceOffset, sourceOffset + payloadLength);
    return this.writeHeader(target, offset, payloadLength);
  }

  /** One new packet, or its fragments if it would exceed the MTU. */
  encode(payload: Buffer): Buffer[] {
    const packet = Buffer.allocUnsafe(this.headerOctets + payload.length);
    this.write(packet, 0, payload, 0, payload.length);
    if (this.fits(payload.length)) return [packet];
    return this.#isIpv4 ? fragmentIpv4(packet, this.#mtu) : fragmentIpv6(packet, this.#mtu);
  }

  #packetLength(target: Uint8Array, offset: number, payloadLength: number): number {
    const length = this.headerOctets + payloadLength;
    if (length > MAX_PACKET_OCTETS || offset + length > target.length) {
      const room = Math.min(MAX_PACKET_OCTETS, target.length - offset);
      throw new MbmsError("IP_TOO_LARGE", `an IP packet of ${length} octets does not fit into ${room}`);
    }
    return length;
  }
}

/** RFC 791 §3.2. */
function fragmentIpv4(packet: Buffer, mtu: number): Buffer[] {
  const header = packet.subarray(0, IPV4_HEADER_OCTETS);
  return cut(packet.subarray(header.length), mtu - header.length, (data, offset, more) => {
    const fragment = Buffer.concat([header, data]);
    fragment.writeUInt16BE(fragment.length, 2);
    fragment.writeUInt16BE((more ? IPV4_MORE_FRAGMENTS : 0) | (offset >> 3), 6);
    fragment.writeUInt16BE(0, 10);
    fragment.writeUInt16BE(finishChecksum(addToChecksum(0, fragment, 0, header.length)), 10);
    return fragment;
  });
}

/** RFC 8200 §4.5. */
function fragmentIpv6(packet: Buffer, mtu: number): Buffer[] {
  const header = Buffer.alloc(IPV6_HEADER_OCTETS + IPV6_FRAGMENT_HEADER_OCTETS);
  packet.copy(header, 0, 0, IPV6_HEADER_OCTETS);
  header.writeUInt8(IPV6_FRAGMENT_PROTOCOL, 6);
  header.writeUInt8(UDP_PROTOCOL, IPV6_HEADER_OCTETS);
  header.writeInt32BE(nextIdentification(), IPV6_HEADER_OCTETS + 4);
  return cut(packet.subarray(IPV6_HEADER_OCTETS), mtu - header.length, (data, offset, more) => {
    const fragment = Buffer.concat([header, data]);
    fragment.writeUInt16BE(fragment.length - IPV6_HEADER_OCTETS, 4);
    fragment.writeUInt16BE(offset | (more ? 1 : 0), IPV6_HEADER_OCTETS + 2);
    return fragment;
  });
}

function cut(
  data: Buffer,
  room: number,
  wrap: (data: Buffer, offset: number, more: boolean) => Buffer,
): Buffer[] {
  const step = room & ~7;
  const fragments: Buffer[] = [];
  for (let at = 0; at < data.length; at += step) {
    fragments.push(wrap(data.subarray(at, at + step), at, at + step < data.length));
  }
  return fragments;
}

function nextIdentification(): number {
  lastIdentification = (lastIdentification + 1) | 0;
  return lastIdentification;
}

function putHalfWord(target: Uint8Array, at: number, value: number): void {
  target[at] = value >> 8;
  target[at + 1] = value;
}

function inRange(what: string, value: number, min: number, max: number): number {
  if (!Number.isInteger(value) || value < min || value > max) {
    throw new MbmsError("IP_INVALID", `${what} is ${value}, want a whole number from ${min} to ${max}`);
  }
  return value;
}
