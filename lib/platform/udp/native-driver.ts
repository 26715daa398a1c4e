import { createRequire } from "node:module";
import { decodeIp, encodeIp, parseIp } from "../../protocol/address.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import { packagePath } from "../package-path.js";
import { type SharedMemory, SLOT_BYTES, type UdpDriver } from "./driver.js";
import { errnoName, udpError } from "./errors.js";

/** The functions of addon/binding.c. Those that can fail throw an error with a negative `errno`. */
export interface Addon {
  create(
    slab: Buffer,
    slotBytes: number,
    received: Int32Array,
    outgoing: Int32Array,
    onReadable: () => void,
  ): Handle;
}

interface Handle {
  /** Returns the port, the receive buffer's size and the send buffer's. */
  openSocket(
    id: number,
    ip: Buffer,
    port: number,
    receiveBufferBytes: number,
    sendBufferBytes: number,
    urgent: number,
    multicastInterface: string,
    multicastTtl: number,
  ): [number, number, number];
  closeSocket(id: number): void;
  addPeer(id: number, ip: Buffer, port: number): void;
  removePeer(id: number): void;
  receive(look: number): number;
  /** The IP address, then two octets of port. */
  sourceOf(index: number): Buffer;
  send(count: number, segment: number): void;
  watch(on: number): void;
  traffic(): [number, number, number, number, number, number, number];
  /** Counts, indexed by errno. */
  sendErrors(): number[];
  close(): void;
}

/** The add-on, or the reason why there is none. */
export function loadAddon(): Addon | MbmsError {
  try {
    return createRequire(import.meta.url)(packagePath("dist/native/udp.node")) as Addon;
  } catch (cause) {
    const why =
      (cause as NodeJS.ErrnoException).code === "MODULE_NOT_FOUND"
        ? "is not built: that takes Linux, a C compiler and `npm run build`"
        : `does not load: ${messageOf(cause)}`;
    return new MbmsError("UDP_BACKEND_UNAVAILABLE", `the native UDP add-on ${why}`, { cause });
  }
}

/** epoll, `recvmmsg` and `sendmmsg`, with one call into C for each batch. */
export function openNativeDriver(addon: Addon, memory: SharedMemory, onReadable: () => void): UdpDriver {
  let handle: Handle;
  try {
    handle = addon.create(memory.slab, SLOT_BYTES, memory.received, memory.outgoing, onReadable);
  } catch (error) {
    throw udpError("start the UDP engine", error);
  }
  return {
    backend: "native",
    openSocket(id, request) {
      const [port, receiveBufferBytes, sendBufferBytes] = handle.openSocket(
        id,
        encodeIp(request.host),
        request.port,
        request.receiveBufferBytes,
        request.sendBufferBytes,
        Number(request.urgent),
        request.multicast?.interface ?? "",
        request.multicast?.ttl ?? 0,
      );
      return { port, receiveBufferBytes, sendBufferBytes };
    },
    closeSocket: (id) => handle.closeSocket(id),
    addPeer: (id, { host, port }) => handle.addPeer(id, encodeIp(host), port),
    removePeer: (id) => handle.removePeer(id),
    receive: (look) => handle.receive(Number(look)),
    sourceOf(index) {
      const source = handle.sourceOf(index);
      return {
        host: parseIp(decodeIp(source.subarray(0, -2))),
        port: source.readUInt16BE(source.length - 2),
      };
    },
    send: (count, segment) => handle.send(count, Number(segment)),
    watch: (on) => handle.watch(Number(on)),
    traffic() {
      const [receivedPackets, receivedBytes, sentPackets, sentBytes, truncated, kernelDrops, descriptors] =
        handle.traffic();
      const sendErrors: Record<string, number> = {};
      for (const [errno, count] of handle.sendErrors().entries()) {
        if (count > 0) sendErrors[errnoName(-errno)] = count;
      }
      return {
        receivedPackets,
        receivedBytes,
        sentPackets,
        sentBytes,
        truncated,
        kernelDrops,
        descriptors,
        sendErrors,
      };
    },
    close: () => handle.close(),
  };
}
