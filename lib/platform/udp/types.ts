import type { SocketAddress } from "../../protocol/address.js";

/** The most packets in one call of `onBatch`. */
export const BATCH_PACKETS = 256;
/** Entries of `received` per packet: socket id, peer id, offset in the slab, length. */
export const RECEIVED_STRIDE = 4;
/** The peer id of a source address that nobody retained. */
export const UNKNOWN_PEER = -1;
export const MAX_DATAGRAM_BYTES = 65_535;

export type UdpBackend = "native" | "dgram";

export interface UdpEngineOptions {
  /** Called with the number of packets in `received`. Their bytes last until it returns. */
  readonly onBatch: (count: number) => void;
  /** `auto`, the default, takes the add-on where it loads. */
  readonly backend?: UdpBackend | "auto";
  /** The longest pause between polls, which replace waking for each packet under load. 0 never polls. Default 5. */
  readonly coalesceMs?: number;
  /** The pause at the least load that polls. Default 1. */
  readonly minPauseMs?: number;
  /** The packet rate at which coalescing starts; it ends at half of it. Default 5000. */
  readonly coalesceAbovePps?: number;
}

export interface UdpSocketOptions extends SocketAddress {
  readonly receiveBufferBytes?: number;
  readonly sendBufferBytes?: number;
  /** Read before the other sockets, and never held back by coalescing. */
  readonly urgent?: boolean;
  /** For sending to groups. The interface is given by one of its addresses or by its name. */
  readonly multicast?: { readonly interface: string; readonly ttl: number };
}

export interface UdpSocket extends SocketAddress {
  readonly id: number;
  /** What the kernel granted, comparable with the request: Linux's doubling is taken out. */
  readonly receiveBufferBytes: number;
  readonly sendBufferBytes: number;
  close(): void;
}

export interface UdpTraffic {
  readonly receivedPackets: number;
  readonly receivedBytes: number;
  readonly sentPackets: number;
  readonly sentBytes: number;
  /** Datagrams dropped because they exceed 65,535 octets, which only an IPv6 jumbogram can. */
  readonly truncated: number;
  /** Datagrams that the kernel dropped at our sockets, mostly for a full receive buffer. Linux only. */
  readonly kernelDrops: number;
  /** Datagrams that were not sent, by the name of the errno. */
  readonly sendErrors: Readonly<Record<string, number>>;
  /** The sockets and the back end's own. */
  readonly descriptors: number;
}

export interface UdpStats extends UdpTraffic {
  readonly batches: number;
  readonly sockets: number;
  readonly peers: number;
  readonly coalescing: boolean;
}
