import { performance } from "node:perf_hooks";
import { formatSocketAddress, type SocketAddress } from "../../protocol/address.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import { DgramDriver } from "./dgram-driver.js";
import { type BoundSocket, SLOT_BYTES, type UdpDriver } from "./driver.js";
import { udpError } from "./errors.js";
import { IdPool } from "./id-pool.js";
import { loadAddon, openNativeDriver } from "./native-driver.js";
import { ReadPace } from "./read-pace.js";
import { checkAddress, toSocketRequest } from "./socket-request.js";
import {
  BATCH_PACKETS,
  MAX_DATAGRAM_BYTES,
  RECEIVED_STRIDE,
  type UdpBackend,
  type UdpEngineOptions,
  type UdpSocket,
  type UdpSocketOptions,
  type UdpStats,
} from "./types.js";

export { UdpError } from "./errors.js";
export * from "./types.js";

const SCRATCH_START = BATCH_PACKETS * SLOT_BYTES;
const SCRATCH_END = SCRATCH_START + 2 ** 20;
const OUTGOING_PACKETS = 4096;
/** How long reading may hold the event loop before timers and other I/O get their turn. */
const TURN_MS = 2;
/**
 * While coalescing, one round reads each socket once: going back for what has come since would cost a system
 * call a packet. Sockets that became readable join a round only when it has lasted this long.
 */
const ROUND_MS = 10;
/** A socket that gives this many packets at one visit already shares out the cost of the visit. */
const CROWD_PACKETS = 32;

interface Peer {
  readonly id: number;
  readonly key: string;
  holders: number;
}

/** Many UDP sockets, read and written a batch at a time through one buffer. Every method is synchronous. */
export class UdpEngine {
  readonly backend: UdpBackend;
  /** Why `auto` did not take the add-on. */
  readonly fallbackCause: string | undefined;
  readonly slab = Buffer.alloc(SCRATCH_END);
  /** For each packet of a batch: socket id, peer id, offset in the slab, length. */
  readonly received = new Int32Array(BATCH_PACKETS * RECEIVED_STRIDE);

  readonly #outgoing = new Int32Array(OUTGOING_PACKETS * 4);
  readonly #driver: UdpDriver;
  readonly #onBatch: (count: number) => void;
  readonly #coalesceMs: number;
  readonly #pace: ReadPace;
  readonly #socketIds = new IdPool();
  readonly #peerIds = new IdPool();
  readonly #peersByKey = new Map<string, Peer>();
  readonly #peersById = new Map<number, Peer>();
  #sockets = 0;
  #queued = 0;
  #scratchAt = SCRATCH_START;
  #batchCount = 0;
  #batches = 0;
  #oversized = 0;
  #nextLookMs = 0;
  /** Set while something is sure to flush: a batch in progress or a microtask. */
  #flushDue = false;
  #pollTimer: NodeJS.Timeout | undefined;
  #pollTimerMs = 0;
  #nextTurn: NodeJS.Immediate | undefined;
  #finalStats: UdpStats | undefined;

  constructor(options: UdpEngineOptions) {
    const { onBatch, backend = "auto", coalesceMs = 5, minPauseMs = 1, coalesceAbovePps = 5000 } = options;
    this.#onBatch = onBatch;
    this.#coalesceMs = coalesceMs;
    this.#pace = new ReadPace(
      { abovePps: coalesceAbovePps, minPauseMs, maxPauseMs: coalesceMs },
      performance.now(),
    );
    const addon = backend === "dgram" ? undefined : loadAddon();
    if (addon instanceof Error) {
      if (backend === "native") throw addon;
      this.fallbackCause = messageOf(addon);
    }
    const memory = { slab: this.slab, received: this.received, outgoing: this.#outgoing };
    this.#driver =
      addon === undefined || addon instanceof Error
        ? new DgramDriver(memory, this.#read)
        : openNativeDriver(addon, memory, this.#read);
    this.backend = this.#driver.backend;
  }

  /** Binds a socket, or throws a `UdpError` that names the errno and leaves nothing behind. */
  open(options: UdpSocketOptions): UdpSocket {
    this.#checkOpen();
    const request = toSocketRequest(options);
    const id = this.#takeId(this.#socketIds);
    let bound: BoundSocket;
    try {
      bound = this.#driver.openSocket(id, request);
    } catch (error) {
      this.#socketIds.giveBack(id);
      const via = request.multicast ? ` for multicast on ${request.multicast.interface}` : "";
      throw udpError(`bind UDP ${formatSocketAddress(request)}${via}`, error);
    }
    this.#sockets++;
    let open = true;
    const close = (): void => {
      if (!open || this.#finalStats) return;
      open = false;
      this.#sendQueued();
      this.#driver.closeSocket(id);
      this.#socketIds.giveBack(id);
      this.#sockets--;
    };
    return { id, host: request.host, ...bound, close };
  }

  /** The id under which an address is received from and sent to, until as many `releasePeer` calls. */
  retainPeer(address: SocketAddress): number {
    this.#checkOpen();
    const checked = checkAddress(address);
    const key = formatSocketAddress(checked);
    let peer = this.#peersByKey.get(key);
    if (peer === undefined) {
      peer = { id: this.#takeId(this.#peerIds), key, holders: 0 };
      this.#driver.addPeer(peer.id, checked);
      this.#peersByKey.set(key, peer);
      this.#peersById.set(peer.id, peer);
    }
    peer.holders++;
    return peer.id;
  }

  releasePeer(id: number): void {
    const peer = this.#peersById.get(id);
    if (peer === undefined || --peer.holders > 0) return;
    this.#sendQueued();
    this.#driver.removePeer(id);
    this.#peersByKey.delete(peer.key);
    this.#peersById.delete(id);
    this.#peerIds.giveBack(id);
  }

  /** Where a packet of the current batch came from. It allocates, so it is not for every packet. */
  sourceOf(index: number): SocketAddress {
    this.#checkOpen();
    if (!(index >= 0 && index < this.#batchCount)) throw new RangeError(`no packet ${index} in this batch`);
    return this.#driver.sourceOf(index);
  }

  /** Queues a range of the slab, which must not change until the flush. Failures are counted. */
  send(socketId: number, peerId: number, offset: number, length: number): void {
    const outgoing = this.#outgoing;
    const at = this.#queued * 4;
    outgoing[at] = socketId;
    outgoing[at + 1] = peerId;
    outgoing[at + 2] = offset;
    outgoing[at + 3] = length;
    if (++this.#queued === OUTGOING_PACKETS) this.#sendQueued();
    if (!this.#flushDue) {
      this.#flushDue = true;
      queueMicrotask(this.#flushAsDue);
    }
  }

  /** Scratch space in the slab. Fill and send it before the next `reserve`, `sendBuffer` or `flush`. */
  reserve(length: number): number {
    if (!(length >= 0 && length <= MAX_DATAGRAM_BYTES)) {
      throw new MbmsError(
        "DATAGRAM_TOO_LARGE",
        `datagram has ${length} octets, want at most ${MAX_DATAGRAM_BYTES}`,
      );
    }
    if (this.#scratchAt + length > SCRATCH_END) this.flush();
    const offset = this.#scratchAt;
    this.#scratchAt += (length + 7) & ~7;
    return offset;
  }

  /** Queues a copy of `bytes`. */
  sendBuffer(socketId: number, peerId: number, bytes: Uint8Array): void {
    if (bytes.length > MAX_DATAGRAM_BYTES) {
      this.#oversized++;
      return;
    }
    const offset = this.reserve(bytes.length);
    this.slab.set(bytes, offset);
    this.send(socketId, peerId, offset, bytes.length);
  }

  /** Sends what is queued, in order for each socket. Happens unasked after a batch or in a microtask. */
  flush(): void {
    this.#sendQueued();
    this.#scratchAt = SCRATCH_START;
  }

  /** Asks the kernel about every socket: for scrape time, not for the packet path. */
  stats(): UdpStats {
    if (this.#finalStats) return this.#finalStats;
    const traffic = this.#driver.traffic();
    const sendErrors = { ...traffic.sendErrors };
    if (this.#oversized > 0) sendErrors.EMSGSIZE = (sendErrors.EMSGSIZE ?? 0) + this.#oversized;
    return {
      ...traffic,
      sendErrors,
      batches: this.#batches,
      sockets: this.#sockets,
      peers: this.#peersById.size,
      coalescing: this.#pollTimer !== undefined,
    };
  }

  close(): void {
    if (this.#finalStats) return;
    this.flush();
    clearTimeout(this.#pollTimer);
    clearImmediate(this.#nextTurn);
    this.#finalStats = { ...this.stats(), sockets: 0, descriptors: 0, peers: 0, coalescing: false };
    this.#peersById.clear();
    this.#peersByKey.clear();
    this.#driver.close();
  }

  #checkOpen(): void {
    if (this.#finalStats) throw new MbmsError("UDP_UNAVAILABLE", "the UDP engine is closed");
  }

  /** The rest of a batch may name a socket or peer that has just gone, so its id waits for the batch's end. */
  #takeId(pool: IdPool): number {
    if (this.#batchCount === 0) pool.recycle();
    return pool.take();
  }

  #sendQueued(): void {
    const count = this.#queued;
    this.#queued = 0;
    if (count > 0 && !this.#finalStats)
      this.#driver.send(count, this.#pollTimer !== undefined && this.#pace.heavy);
  }

  readonly #flushAsDue = (): void => {
    this.#flushDue = false;
    this.flush();
  };

  readonly #takeNextTurn = (): void => {
    this.#nextTurn = undefined;
    this.#read();
  };

  readonly #read = (): void => {
    const startMs = performance.now();
    let nowMs = startMs;
    let more = true;
    try {
      while (more && nowMs - startMs < TURN_MS && !this.#finalStats) {
        const look = this.#pollTimer === undefined || nowMs >= this.#nextLookMs;
        if (look) this.#nextLookMs = nowMs + ROUND_MS;
        const count = this.#driver.receive(look);
        if (count > 0) this.#deliver(count);
        more = count === BATCH_PACKETS;
        if (more) nowMs = performance.now();
        this.#pace.record(count, nowMs);
      }
    } finally {
      if (!this.#finalStats) this.#awaitPackets(more);
    }
  };

  #deliver(count: number): void {
    this.#socketIds.recycle();
    this.#peerIds.recycle();
    this.#batches++;
    this.#batchCount = count;
    this.#flushDue = true;
    if (this.#pace.heavy && this.#isCrowded(count)) this.#pace.crowded();
    try {
      this.#onBatch(count);
    } finally {
      this.#batchCount = 0;
      this.#flushAsDue();
    }
  }

  /** A socket's packets are next to each other in a batch. */
  #isCrowded(count: number): boolean {
    const { received } = this;
    const span = (CROWD_PACKETS - 1) * RECEIVED_STRIDE;
    for (let at = span; at < count * RECEIVED_STRIDE; at += RECEIVED_STRIDE) {
      if (received[at] === received[at - span]) return true;
    }
    return false;
  }

  #awaitPackets(more: boolean): void {
    if (more) this.#nextTurn ??= setImmediate(this.#takeNextTurn);
    else this.#nextLookMs = 0;
    if (this.#coalesceMs === 0 || this.#driver.watch === undefined) return;
    const { coalescing, pauseMs } = this.#pace;
    if (coalescing !== (this.#pollTimer !== undefined)) this.#driver.watch(!coalescing);
    if (coalescing && this.#pollTimer !== undefined && pauseMs === this.#pollTimerMs) {
      this.#pollTimer.refresh();
      return;
    }
    clearTimeout(this.#pollTimer);
    this.#pollTimer = coalescing ? setTimeout(this.#read, pauseMs) : undefined;
    this.#pollTimerMs = pauseMs;
  }
}

export function openUdpEngine(options: UdpEngineOptions): UdpEngine {
  return new UdpEngine(options);
}
