import type { SocketAddress } from "../../protocol/address.js";
import type { UdpBackend, UdpSocket, UdpTraffic } from "./types.js";

/**
 * The distance between received packets in the slab. Each has room for the largest datagram, yet only the
 * pages that are written become resident. The excess over 64 KiB spreads the packets over the cache's sets.
 */
export const SLOT_BYTES = 65_536 + 1_216;

/** Memory that an engine shares with its driver. Both tables hold socket id, peer id, offset, length. */
export interface SharedMemory {
  readonly slab: Buffer;
  readonly received: Int32Array;
  readonly outgoing: Int32Array;
}

export interface SocketRequest extends SocketAddress {
  /** 0 keeps the system's default. */
  readonly receiveBufferBytes: number;
  readonly sendBufferBytes: number;
  readonly urgent: boolean;
  readonly multicast: MulticastRoute | undefined;
}

/** IPv4 selects an interface by address and IPv6 by name. */
export interface MulticastRoute {
  readonly interface: string;
  readonly ttl: number;
}

export type BoundSocket = Pick<UdpSocket, "port" | "receiveBufferBytes" | "sendBufferBytes">;

/** Moves packets and nothing else. The engine owns the ids, the send queue and the pace of reading. */
export interface UdpDriver {
  readonly backend: UdpBackend;
  /** Throws an error with the system's `errno`, having released whatever it took. */
  openSocket(id: number, request: SocketRequest): BoundSocket;
  closeSocket(id: number): void;
  addPeer(id: number, address: SocketAddress): void;
  removePeer(id: number): void;
  /**
   * Fills `received`, urgent sockets first, and returns the count. A full batch means more may wait. Without
   * `look`, the driver may pass over ordinary sockets that became readable since it last looked.
   */
  receive(look: boolean): number;
  sourceOf(index: number): SocketAddress;
  /** Sends the first `count` entries of `outgoing`. Failures are counted. `segment` allows UDP GSO. */
  send(count: number, segment: boolean): void;
  /** Whether ordinary sockets wake the engine. Urgent ones always do. Absent if the driver has no choice. */
  watch?(on: boolean): void;
  traffic(): UdpTraffic;
  close(): void;
}
