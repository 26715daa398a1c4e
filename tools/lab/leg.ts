import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import type { Leg, Stream } from "../../lib/api/generated/mcxcast/v1/session.js";
import { parseSocketAddress, type SocketAddress } from "../../lib/protocol/address.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { type ControlMessage, decodeControl } from "../../lib/protocol/rtcp/index.js";
import type { ServiceKind } from "../../lib/protocol/service-kind.js";
import type { Media } from "./media/programme.js";

export type Channel = Media | "control";

export const LOOPBACK = "127.0.0.1";
export const RECEIVE_BUFFER_OCTETS = 4 * 1024 * 1024;

export function mediaOf(service: ServiceKind): Media[] {
  return service === "mcvideo" ? ["video", "audio"] : ["audio"];
}

/** The messages of a clear datagram. A malformed one has none: a stray packet must not end the lab. */
export function readControl(datagram: Buffer): ControlMessage[] {
  try {
    return decodeControl(datagram);
  } catch (error) {
    if (error instanceof MbmsError) return [];
    throw error;
  }
}

/** The far end of one of the edge's legs: a loopback port for each stream, with RTCP on the same port. */
export class LabLeg {
  readonly #sockets = new Map<Channel, Socket>();
  readonly #edge = new Map<Channel, SocketAddress>();

  async open(
    channels: readonly Channel[],
    onDatagram: (channel: Channel, datagram: Buffer) => void,
  ): Promise<void> {
    for (const channel of channels) {
      const socket = createSocket({ type: "udp4", recvBufferSize: RECEIVE_BUFFER_OCTETS });
      this.#sockets.set(channel, socket);
      await once(socket.bind(0, LOOPBACK), "listening");
      socket.on("message", (datagram) => onDatagram(channel, datagram));
    }
  }

  /** What an SDP offer would say of this end. */
  offer(key = ""): Leg {
    const stream = (channel: Channel): Stream | undefined => {
      const port = this.#sockets.get(channel)?.address().port;
      if (port === undefined) return undefined;
      const remote = `${LOOPBACK}:${port}`;
      return { remote, remoteRtcp: channel === "control" ? "" : remote, local: "", localRtcp: "" };
    };
    return { video: stream("video"), audio: stream("audio"), control: stream("control"), key };
  }

  /** Takes the edge's answer: at first, and again when the session moves. */
  connect(answer: Leg | undefined): void {
    for (const channel of this.#sockets.keys()) {
      const local = answer?.[channel]?.local;
      if (local) this.#edge.set(channel, parseSocketAddress(local));
    }
  }

  send(channel: Channel, datagram: Buffer): void {
    const edge = this.#edge.get(channel);
    if (edge) this.#sockets.get(channel)?.send(datagram, edge.port, edge.host);
  }

  close(): void {
    for (const socket of this.#sockets.values()) socket.close();
    this.#sockets.clear();
  }
}
