import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { ipFamily, type SocketAddress } from "../../../lib/protocol/address.js";
import { POLICER_TICK_MS, Policer } from "./policer.js";

export interface UserPlaneCounts {
  /** Inner IP packets that went on the air, repair packets included. */
  packets: number;
  bytes: number;
  /** Dropped for exceeding the bit rate. */
  policedPackets: number;
  /** Dropped for not being one whole IP packet. */
  malformedPackets: number;
}

/** Something that changes or adds packets on their way to the air. */
export interface Stage {
  push(ipPacket: Buffer): void;
  close(): void;
}

const RECEIVE_BUFFER_OCTETS = 4 * 1024 * 1024;

/** One bearer's MB2-U port: each datagram is a whole IP packet, to be broadcast within the bit rate. */
export class UserPlane {
  readonly counts: UserPlaneCounts = { packets: 0, bytes: 0, policedPackets: 0, malformedPackets: 0 };
  readonly address: SocketAddress;
  readonly #socket: Socket;
  readonly #policer: Policer;
  readonly #ticker: NodeJS.Timeout;
  readonly #onAir: (ipPacket: Buffer) => void;
  #stage: Stage | undefined;

  static async open(
    { host, port }: SocketAddress,
    bitrateBps: number,
    onAir: (ipPacket: Buffer) => void,
  ): Promise<UserPlane> {
    const socket = createSocket({ type: `udp${ipFamily(host)}`, recvBufferSize: RECEIVE_BUFFER_OCTETS });
    try {
      await once(socket.bind(port, host), "listening");
    } catch (error) {
      socket.close();
      throw error;
    }
    return new UserPlane(socket, bitrateBps, onAir);
  }

  private constructor(socket: Socket, bitrateBps: number, onAir: (ipPacket: Buffer) => void) {
    this.address = { host: socket.address().address, port: socket.address().port };
    this.#socket = socket;
    this.#onAir = onAir;
    this.#policer = new Policer(bitrateBps, performance.now());
    this.#ticker = setInterval(() => this.#policer.tick(performance.now()), POLICER_TICK_MS);
    socket.on("message", (datagram) => {
      if (!isWholeIpPacket(datagram)) this.counts.malformedPackets++;
      else if (this.#stage) this.#stage.push(datagram);
      else this.broadcast(datagram);
    });
  }

  /** The stage's output is what gets policed, so it must end in `broadcast`. */
  setStage(stage: Stage | undefined): void {
    this.#stage?.close();
    this.#stage = stage;
  }

  broadcast(ipPacket: Buffer): void {
    if (!this.#policer.admit(ipPacket.length, performance.now())) {
      this.counts.policedPackets++;
      return;
    }
    this.counts.packets++;
    this.counts.bytes += ipPacket.length;
    this.#onAir(ipPacket);
  }

  close(): void {
    this.setStage(undefined);
    clearInterval(this.#ticker);
    this.#socket.close();
  }
}

function isWholeIpPacket(bytes: Buffer): boolean {
  if (bytes.length < 20) return false;
  const version = bytes.readUInt8(0) >> 4;
  if (version === 4) return bytes.readUInt16BE(2) === bytes.length;
  return version === 6 && bytes.readUInt16BE(4) + 40 === bytes.length;
}
