import { RECEIVED_STRIDE } from "../../../lib/platform/udp/engine.js";
import { isRtcp, rtpHeaderLength, rtpSsrc } from "../../../lib/protocol/rtp/index.js";
import { relayControl, relayRtcp } from "../call/control-relay.js";
import type { EdgeParts } from "../edge-parts.js";
import { type Endpoint, NO_PEER, ROLE } from "./endpoint.js";
import { FanOut } from "./fan-out.js";
import type { Channel } from "./port-pool.js";

/**
 * Decides what happens to each packet of a batch (TS 24.581 §6.4.3, §10.2.3.5). For RTP it allocates
 * nothing and reads only what was worked out when membership last changed.
 */
export class PacketPath {
  readonly #edge: EdgeParts;
  readonly #fanOut: FanOut;

  constructor(edge: EdgeParts) {
    this.#edge = edge;
    this.#fanOut = new FanOut(edge);
  }

  handle(count: number): void {
    const { engine, clock, counters } = this.#edge;
    const { received } = engine;
    const { ports } = this.#edge.ports;
    const nowMs = clock.now();
    this.#fanOut.beginBatch();
    for (let at = 0; at < count * RECEIVED_STRIDE; at += RECEIVED_STRIDE) {
      const from = ports[received[at] ?? 0]?.endpoints.get(received[at + 1] ?? NO_PEER);
      if (from === undefined) {
        counters.drops.unknown_source++;
        continue;
      }
      try {
        this.#handlePacket(from, received[at + 2] ?? 0, received[at + 3] ?? 0, nowMs);
      } catch (error) {
        clock.onBug(error);
      }
    }
  }

  #handlePacket(from: Endpoint, offset: number, length: number, nowMs: number): void {
    const { engine, taps } = this.#edge;
    const { slab } = engine;
    const { call, member, role } = from;
    if (taps.active && from.remote) {
      taps.record([call.name], from.remote, from.port.socket, slab.subarray(offset, offset + length));
    }
    if (role >= ROLE.rtcp || rtpHeaderLength(slab, offset, length) < 0) {
      this.#handleOther(from, slab.subarray(offset, offset + length), nowMs);
      return;
    }
    call.lastPacketMs = nowMs;
    if (role === ROLE.uplink) {
      call.conversation.prolong(nowMs);
      from.uplinkSsrc = rtpSsrc(slab, offset);
      this.#forward(from.opposite, offset, length);
      return;
    }
    call.conversation.begin(nowMs);
    if (member === undefined) {
      this.#fanOut.take(from, offset, length, nowMs);
      return;
    }
    // Before the test of `spared`: a packet that overruns the reservation ends the sparing.
    member.stream?.offer(from.channel, slab, offset, length, nowMs);
    for (const stream of call.conversation.pinnedStreams) {
      if (stream !== member.stream) stream.offer(from.channel, slab, offset, length, nowMs);
    }
    if (member.spared) call.traffic.sparedBytes += length;
    else if (this.#forward(from.opposite, offset, length)) call.traffic.unicastBytes += length;
  }

  #forward(to: Endpoint | undefined, offset: number, length: number): boolean {
    const { engine, taps, counters } = this.#edge;
    if (to === undefined || to.peerId === NO_PEER) {
      counters.drops.no_destination++;
      return false;
    }
    if (taps.active) to.leg.send(to.channel, engine.slab.subarray(offset, offset + length));
    else engine.send(to.socketId, to.peerId, offset, length);
    return true;
  }

  #handleOther({ leg, role, channel, call }: Endpoint, packet: Buffer, nowMs: number): void {
    const { drops } = this.#edge.counters;
    if (!isRtcp(packet)) return void drops.malformed++;
    // A single ingress's RTCP is sealed and sent once for each member.
    const cost = leg.member ? 1 : Math.ceil(call.members.size / 10);
    if (!leg.admitsControl(cost, nowMs)) return void drops.rate_limited++;
    const opened = leg.unprotect(packet);
    if (!opened) return;
    call.lastPacketMs = nowMs;
    if (role === ROLE.control) relayControl(leg, opened, nowMs);
    else relayRtcp(leg, role === ROLE.rtcp ? channel : ((channel + 1) as Channel), opened);
  }
}
