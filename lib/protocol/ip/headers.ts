import type { IpFamily } from "../address.js";

export const IPV4_HEADER_OCTETS = 20;
export const IPV6_HEADER_OCTETS = 40;
export const IPV6_FRAGMENT_HEADER_OCTETS = 8;
export const UDP_HEADER_OCTETS = 8;

export const UDP_PROTOCOL = 17;
export const IPV6_FRAGMENT_PROTOCOL = 44;
export const IPV4_MORE_FRAGMENTS = 0x2000;

/** What IP and UDP add to a payload: 28 or 48 octets. */
export function udpOverheadOctets(family: IpFamily): number {
  return (family === 4 ? IPV4_HEADER_OCTETS : IPV6_HEADER_OCTETS) + UDP_HEADER_OCTETS;
}
