import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import { ipFamily, type SocketAddress } from "../../../lib/protocol/address.js";
import { isIpPacket } from "../../../lib/protocol/ip/index.js";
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

const MAX_BACKLOG_PACKETS = 512;
const RECEIVE_BUFFER_OCTETS = 4 * 1024 * 1024;

/** One bearer's MB2-U port: each datagram is a whole IP packet, to be broadcast within the bit rate. */
export class UserPlane {
  readonly counts: UserPlaneCounts = { packets: 0, bytes: 0, policedPackets: 0, malformedPackets: 0 };
  readonly address: SocketAddress;
  readonly #socket: Socket;
  readonly #policer: Policer;
  readonly #ticker: NodeJS.Timeout;
  readonly #onAir: (ipPacket: Buffer) => void;
  readonly #backlog: Buffer[] = [];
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
      if (!isIpPacket(datagram)) this.counts.malformedPackets++;
      else if (this.#stage) this.#stage.push(datagram);
      else if (!this.#broadcast(datagram)) this.counts.policedPackets++;
    });
  }

  /** The stage's output is what counts against the bit rate, so it must end in `pace`. */
  setStage(stage: Stage | undefined): void {
    this.#stage?.close();
    this.#stage = stage;
  }

  /** Sends what the bit rate allows and keeps the rest, because the bursts of a stage are not the sender's fault. */
  pace(ipPackets: readonly Buffer[]): void {
    for (const ipPacket of ipPackets) {
      if (this.#backlog.length < MAX_BACKLOG_PACKETS) this.#backlog.push(ipPacket);
      else this.counts.policedPackets++;
    }
    while (this.#backlog[0] && this.#broadcast(this.#backlog[0])) this.#backlog.shift();
  }

  close(): void {
    this.setStage(undefined);
    clearInterval(this.#ticker);
    this.#socket.close();
  }

  #broadcast(ipPacket: Buffer): boolean {
    if (!this.#policer.admit(ipPacket.length, performance.now())) return false;
    this.counts.packets++;
    this.counts.bytes += ipPacket.length;
    this.#onAir(ipPacket);
    return true;
  }
}
