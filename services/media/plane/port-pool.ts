import type { Logger } from "../../../lib/platform/log.js";
import type { UdpEngine, UdpSocket } from "../../../lib/platform/udp/engine.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import type { Endpoint } from "./endpoint.js";

/** A leg's ports, as offsets in its block. RTP takes even ports and its RTCP the next (RFC 3550 §11). */
export const CHANNEL = { video: 0, videoRtcp: 1, audio: 2, audioRtcp: 3, control: 4 } as const;
export type Channel = (typeof CHANNEL)[keyof typeof CHANNEL];

export const CHANNELS: Readonly<Record<ServiceKind, readonly Channel[]>> = {
  mcvideo: Object.values(CHANNEL),
  mcptt: [CHANNEL.audio, CHANNEL.audioRtcp, CHANNEL.control],
};

export const BLOCK_PORTS = 6;
/** How many blocks that other programs hold are passed over before giving up. */
const MAX_BUSY_BLOCKS = 64;

/** One bound port, and the endpoints that share it by peer ID. */
export interface Port {
  readonly socket: UdpSocket;
  readonly endpoints: Map<number, Endpoint>;
}

export interface PortBlock {
  readonly firstPort: number;
  readonly ports: ReadonlyMap<Channel, Port>;
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

/** The edge's range of ports, handed out in blocks, the longest unused first. */
export class PortPool {
  /** By socket ID. */
  readonly ports: (Port | undefined)[] = [];
  readonly #engine: UdpEngine;
  readonly #range: PortRange;
  readonly #bufferBytes: number;
  /** In order of release. */
  readonly #free = new Set<number>();
  readonly #bound = new Set<number>();

  constructor(engine: UdpEngine, range: PortRange, bufferBytes: number) {
    this.#engine = engine;
    this.#range = range;
    this.#bufferBytes = bufferBytes;
    const firstEven = range.first + (range.first % 2);
    for (let port = firstEven; port + CHANNEL.control <= range.last; port += BLOCK_PORTS)
      this.#free.add(port);
  }

  get usedPorts(): number {
    return this.#bound.size;
  }

  get freePorts(): number {
    return this.#range.last - this.#range.first + 1 - this.#bound.size;
  }

  get freeBlocks(): number {
    return this.#free.size;
  }

  isBound(port: number): boolean {
    return this.#bound.has(port);
  }

  /** Proves that `host` can be bound, and returns the receive buffer that the kernel grants. */
  probe(host: string, log: Logger): number {
    const socket = this.#engine.open({ host, port: 0, receiveBufferBytes: this.#bufferBytes });
    socket.close();
    if (socket.receiveBufferBytes < this.#bufferBytes) {
      const fields = { wantedBytes: this.#bufferBytes, grantedBytes: socket.receiveBufferBytes };
      log.warn(fields, "the kernel caps receive buffers, so bursts may be dropped: raise net.core.rmem_max");
    }
    return socket.receiveBufferBytes;
  }

  /** Binds all of a block or none of it. `preferred` is taken if it can be had. */
  open(host: string, channels: readonly Channel[], preferred = 0): PortBlock {
    let busy: MbmsError | undefined;
    for (let tries = Math.min(this.#free.size, MAX_BUSY_BLOCKS); tries > 0; tries--) {
      const [oldest = 0] = this.#free;
      const firstPort = !busy && this.#free.has(preferred) ? preferred : oldest;
      try {
        const block = this.#bind(host, channels, firstPort);
        this.#free.delete(firstPort);
        return block;
      } catch (error) {
        if (!(error instanceof MbmsError) || error.reason !== "PORT_IN_USE") throw error;
        busy = error;
        this.#free.delete(firstPort);
        this.#free.add(firstPort);
      }
    }
    const { first, last } = this.#range;
    const cause = busy ? `other programs hold its free ports (${busy.message})` : "all of it is in use";
    throw new MbmsError("PORTS_EXHAUSTED", `no block of ports is left in ${first}-${last}: ${cause}`);
  }

  close(block: PortBlock): void {
    this.#unbind(block.ports.values());
    this.#free.add(block.firstPort);
  }

  #bind(host: string, channels: readonly Channel[], firstPort: number): PortBlock {
    const ports = new Map<Channel, Port>();
    try {
      for (const channel of channels) {
        const isMedia = channel === CHANNEL.video || channel === CHANNEL.audio;
        const socket = this.#engine.open({
          host,
          port: firstPort + channel,
          urgent: channel === CHANNEL.control,
          sendBufferBytes: this.#bufferBytes,
          receiveBufferBytes: isMedia ? this.#bufferBytes : Math.min(this.#bufferBytes, 512 * 1024),
        });
        const port = { socket, endpoints: new Map<number, Endpoint>() };
        ports.set(channel, port);
        this.ports[socket.id] = port;
        this.#bound.add(socket.port);
      }
    } catch (error) {
      this.#unbind(ports.values());
      throw error;
    }
    return { firstPort, ports };
  }

  #unbind(ports: Iterable<Port>): void {
    for (const { socket } of ports) {
      this.ports[socket.id] = undefined;
      this.#bound.delete(socket.port);
      socket.close();
    }
  }
}
