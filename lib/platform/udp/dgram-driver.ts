import { createSocket, type RemoteInfo, type Socket, type SocketOptions } from "node:dgram";
import { ipFamily, parseIp, type SocketAddress } from "../../protocol/address.js";
import {
  type BoundSocket,
  type SharedMemory,
  SLOT_BYTES,
  type SocketRequest,
  type UdpDriver,
} from "./driver.js";
import { procAddress, readProcDrops } from "./proc-drops.js";
import { BATCH_PACKETS, MAX_DATAGRAM_BYTES, type UdpTraffic, UNKNOWN_PEER } from "./types.js";

/** libuv would queue without bound behind a full send buffer. */
const MAX_WAITING_SENDS = 1024;
/** Linux reports twice the size that was asked for, the excess being its bookkeeping. */
const REPORTED_PER_BYTE = process.platform === "linux" ? 2 : 1;

/** Hosts are IP literals. Answering at once also makes `bind` and `send` synchronous. */
const lookup: NonNullable<SocketOptions["lookup"]> = (host, _options, done) =>
  done(null, host, ipFamily(host));

interface Entry {
  readonly id: number;
  readonly socket: Socket;
  readonly procAddress: string;
  kernelDrops: number;
}

interface Arrival {
  readonly entry: Entry;
  readonly bytes: Buffer;
  readonly source: RemoteInfo;
}

function bind(socket: Socket, request: SocketRequest): BoundSocket {
  let failure: Error | undefined;
  // Later errors are failed reads, which leave a UDP socket usable.
  socket.on("error", (error) => (failure = error));
  socket.bind({ address: request.host, port: request.port, exclusive: true });
  if (failure) throw failure;
  if (request.receiveBufferBytes > 0) socket.setRecvBufferSize(request.receiveBufferBytes);
  if (request.sendBufferBytes > 0) socket.setSendBufferSize(request.sendBufferBytes);
  if (request.multicast) {
    socket.setMulticastInterface((ipFamily(request.host) === 6 ? "::%" : "") + request.multicast.interface);
    socket.setMulticastTTL(request.multicast.ttl);
  }
  return {
    port: socket.address().port,
    receiveBufferBytes: Math.floor(socket.getRecvBufferSize() / REPORTED_PER_BYTE),
    sendBufferBytes: Math.floor(socket.getSendBufferSize() / REPORTED_PER_BYTE),
  };
}

/** Node spells sources as RFC 5952 does, but for a zone and for the dotted form of `::a.b.c.d`. */
function hostOf({ address, family }: RemoteInfo): string {
  return family === "IPv6" && /[%.]/.test(address) ? parseIp(address.replace(/%.*/, "")) : address;
}

/** The portable driver. libuv reads at most 32 datagrams from a socket at a time, which keeps it fair. */
export class DgramDriver implements UdpDriver {
  readonly backend = "dgram";
  readonly #memory: SharedMemory;
  readonly #onReadable: () => void;
  readonly #entries = new Map<number, Entry>();
  readonly #peers = new Map<number, SocketAddress>();
  readonly #peerIds = new Map<string, Map<number, number>>();
  readonly #counts = { receivedPackets: 0, receivedBytes: 0, sentPackets: 0, sentBytes: 0, truncated: 0 };
  readonly #sendErrors: Record<string, number> = {};
  #kernelDrops = 0;
  #urgent: Arrival[] = [];
  #ordinary: Arrival[] = [];
  #batch: Arrival[] = [];
  #wake: NodeJS.Immediate | undefined;

  constructor(memory: SharedMemory, onReadable: () => void) {
    this.#memory = memory;
    this.#onReadable = onReadable;
  }

  openSocket(id: number, request: SocketRequest): BoundSocket {
    const socket = createSocket(
      ipFamily(request.host) === 6 ? { type: "udp6", ipv6Only: true, lookup } : { type: "udp4", lookup },
    );
    try {
      const bound = bind(socket, request);
      const entry = { id, socket, procAddress: procAddress({ ...request, ...bound }), kernelDrops: 0 };
      socket.on("message", (bytes, source) => this.#arrive({ entry, bytes, source }, request.urgent));
      this.#entries.set(id, entry);
      return bound;
    } catch (error) {
      socket.close();
      throw error;
    }
  }

  closeSocket(id: number): void {
    this.#entries.get(id)?.socket.close();
    this.#entries.delete(id);
  }

  addPeer(id: number, address: SocketAddress): void {
    this.#peers.set(id, address);
    const ports = this.#peerIds.get(address.host) ?? new Map<number, number>();
    this.#peerIds.set(address.host, ports.set(address.port, id));
  }

  removePeer(id: number): void {
    const address = this.#peers.get(id);
    if (address === undefined) return;
    this.#peers.delete(id);
    const ports = this.#peerIds.get(address.host);
    ports?.delete(address.port);
    if (ports?.size === 0) this.#peerIds.delete(address.host);
  }

  receive(): number {
    const { slab, received } = this.#memory;
    this.#batch = this.#urgent
      .concat(this.#ordinary)
      .filter(({ entry }) => this.#entries.get(entry.id) === entry);
    this.#urgent = [];
    this.#ordinary = [];
    let count = 0;
    for (const { entry, bytes, source } of this.#batch) {
      const offset = count * SLOT_BYTES;
      const at = count++ * 4;
      slab.set(bytes, offset);
      received[at] = entry.id;
      received[at + 1] = this.#peerIds.get(hostOf(source))?.get(source.port) ?? UNKNOWN_PEER;
      received[at + 2] = offset;
      received[at + 3] = bytes.length;
      this.#counts.receivedBytes += bytes.length;
    }
    this.#counts.receivedPackets += count;
    return count;
  }

  sourceOf(index: number): SocketAddress {
    const source = this.#batch[index]?.source;
    if (source === undefined) throw new RangeError(`no packet ${index} in this batch`);
    return { host: hostOf(source), port: source.port };
  }

  send(count: number): void {
    const { slab, outgoing } = this.#memory;
    for (let at = 0; at < count * 4; at += 4) {
      const socket = this.#entries.get(outgoing[at] ?? -1)?.socket;
      const peer = this.#peers.get(outgoing[at + 1] ?? -1);
      const offset = outgoing[at + 2] ?? -1;
      const length = outgoing[at + 3] ?? -1;
      if (socket === undefined) this.#countError("EBADF");
      else if (peer === undefined) this.#countError("EDESTADDRREQ");
      else if (offset < 0 || length < 0 || offset + length > slab.length) this.#countError("EFAULT");
      else if (peer.port === 0) this.#countError("EINVAL");
      else if (socket.getSendQueueCount() >= MAX_WAITING_SENDS) this.#countError("EAGAIN");
      else {
        // A send that has to wait keeps its buffer, and the slab will have moved on by then.
        const copy = Buffer.allocUnsafe(length);
        slab.copy(copy, 0, offset, offset + length);
        socket.send(copy, peer.port, peer.host, this.#onSent);
      }
    }
  }

  /** Drops at a socket between the last call and its closing are missed: /proc is too slow to read then. */
  traffic(): UdpTraffic {
    const drops = readProcDrops();
    for (const entry of this.#entries.values()) {
      const total = drops.get(entry.procAddress) ?? entry.kernelDrops;
      this.#kernelDrops += (total - entry.kernelDrops) >>> 0;
      entry.kernelDrops = total;
    }
    return {
      ...this.#counts,
      kernelDrops: this.#kernelDrops,
      sendErrors: this.#sendErrors,
      descriptors: this.#entries.size,
    };
  }

  close(): void {
    clearImmediate(this.#wake);
    for (const id of this.#entries.keys()) this.closeSocket(id);
  }

  #arrive(arrival: Arrival, urgent: boolean): void {
    if (arrival.bytes.length > MAX_DATAGRAM_BYTES) {
      this.#counts.truncated++;
      return;
    }
    (urgent ? this.#urgent : this.#ordinary).push(arrival);
    if (this.#urgent.length + this.#ordinary.length === BATCH_PACKETS) this.#onReadable();
    else this.#wake ??= setImmediate(this.#onWake);
  }

  readonly #onWake = (): void => {
    this.#wake = undefined;
    this.#onReadable();
  };

  readonly #onSent = (error: NodeJS.ErrnoException | null, bytes: number): void => {
    if (error) return this.#countError(error.code ?? "UNKNOWN");
    this.#counts.sentPackets++;
    this.#counts.sentBytes += bytes;
  };

  #countError(code: string): void {
    this.#sendErrors[code] = (this.#sendErrors[code] ?? 0) + 1;
  }
}
