import { MbmsError } from "../errors.js";

/** The numbers of tcpdump.org's registry of link types. */
export const LINK_TYPE = {
  null: 0,
  ethernet: 1,
  raw: 101,
  loop: 108,
  sll: 113,
  ipv4: 228,
  ipv6: 229,
  sll2: 276,
} as const;

const IP_ETHER_TYPES = new Set([0x0800, 0x86dd]);
const VLAN_ETHER_TYPES = new Set([0x8100, 0x88a8, 0x9100]);

/** The IP packet in a frame, or nothing if the frame carries something else. */
export function ipOfFrame(linkType: number, frame: Buffer): Buffer | undefined {
  switch (linkType) {
    case LINK_TYPE.raw:
    case LINK_TYPE.ipv4:
    case LINK_TYPE.ipv6:
      return frame;
    case LINK_TYPE.null:
    case LINK_TYPE.loop:
      // The address family differs between systems; the IP version that follows does not.
      return frame.subarray(4);
    case LINK_TYPE.ethernet:
      return afterEtherType(frame, 12, 14);
    case LINK_TYPE.sll:
      return afterEtherType(frame, 14, 16);
    case LINK_TYPE.sll2:
      return afterEtherType(frame, 0, 20);
    default:
      throw new MbmsError(
        "CAPTURE_UNSUPPORTED",
        `the capture has link type ${linkType}; want Ethernet, Linux cooked, raw IP or loopback`,
      );
  }
}

function afterEtherType(frame: Buffer, firstTypeAt: number, firstPayloadAt: number): Buffer | undefined {
  for (let typeAt = firstTypeAt, at = firstPayloadAt; at <= frame.length; typeAt = at + 2, at += 4) {
    const type = frame.readUInt16BE(typeAt);
    if (!VLAN_ETHER_TYPES.has(type)) return IP_ETHER_TYPES.has(type) ? frame.subarray(at) : undefined;
  }
  return undefined;
}
