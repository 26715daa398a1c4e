import { rtpSsrc } from "../../../lib/protocol/rtp/index.js";
import type { Call } from "../call/call.js";
import type { EdgeParts } from "../edge-parts.js";
import { type Endpoint, NO_PEER } from "./endpoint.js";
import type { Channel } from "./port-pool.js";

/** About 10 ms of work, after which other calls' packets and the timers get their turn. */
const SENDS_PER_TURN = 4096;
/** Bounds on one session's backlog: some seconds of work, or a few large keyframes. */
const MAX_BACKLOG_SENDS = 1_000_000;
const MAX_BACKLOG_OCTETS = 1024 * 1024;
/** Media that has waited this long is of no use, and sending it would only put off the recovery. */
const MAX_WAIT_MS = 1000;

interface Backlog {
  readonly packets: { readonly channel: Channel; readonly bytes: Buffer; readonly atMs: number }[];
  octets: number;
}

/**
 * Sends a single ingress's packets to the bearers and the unicast members. A keyframe for a thousand
 * members is long work, so what does not fit one turn of the event loop waits, and sessions take turns.
 */
export class FanOut {
  readonly #edge: EdgeParts;
  readonly #backlogs = new Map<Call, Backlog>();
  #sendsLeft = SENDS_PER_TURN;
  #turnIsSet = false;

  constructor(edge: EdgeParts) {
    this.#edge = edge;
  }

  beginBatch(): void {
    this.#sendsLeft = SENDS_PER_TURN;
  }

  take({ call, channel }: Endpoint, offset: number, length: number, nowMs: number): void {
    const { slab } = this.#edge.engine;
    let backlog = this.#backlogs.get(call);
    if (backlog === undefined && this.#sendsLeft > 0) {
      this.#send(call, channel, slab, offset, length, nowMs);
      return;
    }
    if (backlog === undefined) this.#backlogs.set(call, (backlog = { packets: [], octets: 0 }));
    if (
      backlog.octets > MAX_BACKLOG_OCTETS ||
      backlog.packets.length * call.unicastMembers.size > MAX_BACKLOG_SENDS
    ) {
      this.#edge.counters.drops.overload++;
      return;
    }
    backlog.packets.push({ channel, bytes: Buffer.copyBytesFrom(slab, offset, length), atMs: nowMs });
    backlog.octets += length;
    this.#setTurn();
  }

  #setTurn(): void {
    if (this.#turnIsSet) return;
    this.#turnIsSet = true;
    setImmediate(() => {
      try {
        this.#turn();
      } catch (error) {
        this.#edge.clock.onBug(error);
        this.#setTurn();
      }
    });
  }

  #turn(): void {
    const nowMs = this.#edge.clock.now();
    this.#turnIsSet = false;
    this.beginBatch();
    // A session that still has packets goes to the back, where this loop meets it again.
    for (const [call, backlog] of this.#backlogs) {
      if (this.#sendsLeft <= 0) return this.#setTurn();
      const packet = backlog.packets.shift();
      this.#backlogs.delete(call);
      if (!packet) continue;
      backlog.octets -= packet.bytes.length;
      this.#backlogs.set(call, backlog);
      if (nowMs - packet.atMs > MAX_WAIT_MS) this.#edge.counters.drops.overload++;
      else this.#send(call, packet.channel, packet.bytes, 0, packet.bytes.length, nowMs);
    }
  }

  #send(call: Call, channel: Channel, buffer: Buffer, offset: number, length: number, nowMs: number): void {
    const { engine, taps } = this.#edge;
    const { conversation, unicastMembers, members, traffic } = call;
    for (const stream of conversation.streams) stream.offer(channel, buffer, offset, length, nowMs);

    const ssrc = rtpSsrc(buffer, offset);
    const inSlab = buffer === engine.slab;
    const start = inSlab ? offset : engine.reserve(length);
    if (!inSlab) buffer.copy(engine.slab, start);
    for (const member of unicastMembers) {
      const to = member.client.endpoints[channel];
      if (to === undefined || to.peerId === NO_PEER || to.uplinkSsrc === ssrc) continue;
      if (taps.active) to.leg.send(channel, buffer.subarray(offset, offset + length));
      else engine.send(to.socketId, to.peerId, start, length);
      traffic.unicastBytes += length;
    }
    traffic.sparedBytes += (members.size - unicastMembers.size) * length;
    this.#sendsLeft -= unicastMembers.size + 1;
  }
}
