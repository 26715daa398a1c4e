import type { LegKey } from "../../../lib/platform/keyring/index.js";
import { formatSocketAddress, type SocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Call } from "../call/call.js";
import type { Member } from "../call/member.js";
import { Endpoint, NO_PEER } from "./endpoint.js";
import type { Channel, Port, PortBlock } from "./port-pool.js";

export type Side = "client" | "controlling";

/** A leg's far addresses. A channel is absent until its peer is known. */
export type Remotes = ReadonlyMap<Channel, SocketAddress>;

/** Far above any peer's needs, and low enough that one leg's flood cannot take the edge's CPU. */
const MAX_CONTROL_PER_SECOND = 2000;

/** The endpoints towards one peer, and the key that protects its control and RTCP. */
export class Leg {
  readonly call: Call;
  readonly member: Member | undefined;
  readonly side: Side;
  readonly block: PortBlock;
  /** By channel. */
  readonly endpoints: (Endpoint | undefined)[] = [];
  key: LegKey | undefined = undefined;
  #secondStartMs = 0;
  #controlThisSecond = 0;

  constructor(call: Call, member: Member | undefined, side: Side, block: PortBlock) {
    this.call = call;
    this.member = member;
    this.side = side;
    this.block = block;
    for (const [channel, port] of block.ports) this.endpoints[channel] = new Endpoint(this, channel, port);
  }

  /** Throws if another leg on these ports already has one of the remotes. */
  check(remotes: Remotes): void {
    const taken = takenRemote(this.call, this.block, remotes, this);
    if (!taken) return;
    throw new MbmsError(
      "REMOTE_IN_USE",
      `${formatSocketAddress(taken.remote)} is already the ${this.side} peer of ` +
        `${taken.by.member?.name ?? this.call.name} on the same local port; ` +
        "create the member with this address instead, and it gets other ports",
    );
  }

  connect(remotes: Remotes): void {
    const { engine } = this.call.edge;
    for (const endpoint of this.endpoints) {
      if (!endpoint || endpoint.peerId === NO_PEER) continue;
      if (endpoint.port.endpoints.get(endpoint.peerId) === endpoint)
        endpoint.port.endpoints.delete(endpoint.peerId);
      engine.releasePeer(endpoint.peerId);
      Object.assign(endpoint, { peerId: NO_PEER, remote: undefined });
    }
    for (const [channel, remote] of remotes) {
      const endpoint = this.endpoints[channel];
      const port = portFor(this.block, remotes, channel);
      if (!endpoint || !port) continue;
      Object.assign(endpoint, { port, socketId: port.socket.id, peerId: engine.retainPeer(remote), remote });
      if (!isMultiplexed(remotes, channel)) port.endpoints.set(endpoint.peerId, endpoint);
    }
  }

  setKey(key: LegKey | undefined): void {
    if (key !== this.key) this.key?.release();
    this.key = key;
  }

  admitsControl(cost: number, nowMs: number): boolean {
    if (nowMs - this.#secondStartMs >= 1000) {
      this.#secondStartMs = nowMs;
      this.#controlThisSecond = 0;
    }
    if (this.#controlThisSecond >= MAX_CONTROL_PER_SECOND) return false;
    this.#controlThisSecond += cost;
    return true;
  }

  /** Opens control or RTCP from the peer. What cannot be opened is counted. */
  unprotect(packet: Buffer): Buffer | undefined {
    const opened = this.key ? this.key.unprotect(packet) : packet;
    if (typeof opened !== "string") return opened;
    this.call.edge.counters.drops[opened]++;
    return undefined;
  }

  /** Sends control or RTCP to the peer, under the leg's key if it has one. */
  sendControl(channel: Channel, packet: Buffer): void {
    const { drops } = this.call.edge.counters;
    const endpoint = this.endpoints[channel];
    if (!endpoint?.remote) return void drops.no_destination++;
    const sealed = this.key ? this.key.protect(packet) : packet;
    if (!sealed) return void drops.no_key++;
    this.send(channel, sealed);
  }

  /** Sends octets as they are. */
  send(channel: Channel, packet: Buffer): void {
    const endpoint = this.endpoints[channel];
    if (!endpoint?.remote) return;
    const { engine, taps } = this.call.edge;
    engine.sendBuffer(endpoint.socketId, endpoint.peerId, packet);
    if (taps.active) taps.record([this.call.name], endpoint.port.socket, endpoint.remote, packet);
  }

  close(): void {
    this.connect(new Map());
    this.setKey(undefined);
  }
}

/** Whether this is an RTCP channel that shares its RTP's ports (RFC 5761). */
export function isMultiplexed(remotes: Remotes, channel: Channel): boolean {
  const rtcp = remotes.get(channel);
  const rtp = channel % 2 === 1 ? remotes.get((channel - 1) as Channel) : undefined;
  return rtp !== undefined && rtp.port === rtcp?.port && rtp.host === rtcp.host;
}

/** One of `remotes` that a leg other than `except` already uses on this block. */
export function takenRemote(
  call: Call,
  block: PortBlock,
  remotes: Remotes,
  except?: Leg,
): { remote: SocketAddress; by: Leg } | undefined {
  const { engine } = call.edge;
  for (const [channel, remote] of remotes) {
    const peerId = engine.retainPeer(remote);
    const by = portFor(block, remotes, channel)?.endpoints.get(peerId)?.leg;
    engine.releasePeer(peerId);
    if (by && by !== except) return { remote, by };
  }
  return undefined;
}

function portFor(block: PortBlock, remotes: Remotes, channel: Channel): Port | undefined {
  return block.ports.get(isMultiplexed(remotes, channel) ? ((channel - 1) as Channel) : channel);
}
