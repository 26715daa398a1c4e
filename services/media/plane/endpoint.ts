import type { SocketAddress } from "../../../lib/protocol/address.js";
import type { Call } from "../call/call.js";
import type { Member } from "../call/member.js";
import type { Leg } from "./leg.js";
import { CHANNEL, type Channel, type Port } from "./port-pool.js";

/** What the packet path does with a packet that arrives at an endpoint. */
export const ROLE = { downlink: 0, uplink: 1, fanOut: 2, rtcp: 3, control: 4 } as const;
export type Role = (typeof ROLE)[keyof typeof ROLE];

export const NO_PEER = -1;

/** One channel of one leg: a local port and the one peer that it talks to. */
export class Endpoint {
  readonly leg: Leg;
  readonly channel: Channel;
  readonly role: Role;
  readonly call: Call;
  /** Absent on a session's single controlling leg. */
  readonly member: Member | undefined;
  /** The same channel of the leg on the other side, if there is just one. */
  opposite: Endpoint | undefined = undefined;
  port: Port;
  socketId: number;
  peerId = NO_PEER;
  remote: SocketAddress | undefined = undefined;
  /** The SSRC of the last RTP from a handset, which a fan-out must not send back to it. */
  uplinkSsrc = -1;

  constructor(leg: Leg, channel: Channel, port: Port) {
    this.leg = leg;
    this.channel = channel;
    this.role = roleOf(leg, channel);
    this.call = leg.call;
    this.member = leg.member;
    this.port = port;
    this.socketId = port.socket.id;
  }
}

function roleOf(leg: Leg, channel: Channel): Role {
  if (channel === CHANNEL.control) return ROLE.control;
  if (channel === CHANNEL.videoRtcp || channel === CHANNEL.audioRtcp) return ROLE.rtcp;
  if (leg.side === "client") return ROLE.uplink;
  return leg.member ? ROLE.downlink : ROLE.fanOut;
}
