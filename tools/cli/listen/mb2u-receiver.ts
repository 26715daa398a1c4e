import type { Socket } from "node:dgram";
import type { SocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { UdpDecoder } from "../../../lib/protocol/ip/index.js";
import {
  type Announcement,
  type KeyStore,
  Receiver,
  ReceiverAlarm,
  type ReceiverOptions,
  type ReceiverStats,
} from "../../../lib/receiver/index.js";
import { openReceivingSocket } from "../../../lib/receiver/multicast-socket.js";

/** A receiver in the BM-SC's place: the bearer comes as whole IP packets inside UDP (TS 29.468 §7). */
export class Mb2uReceiver {
  readonly #receiver: Receiver;
  readonly #alarm: ReceiverAlarm;
  readonly #socket: Socket;
  readonly #decoder = new UdpDecoder();

  constructor(address: SocketAddress, options: ReceiverOptions) {
    this.#receiver = new Receiver(options);
    this.#alarm = new ReceiverAlarm(this.#receiver);
    this.#socket = openReceivingSocket(address);
    this.#socket.on("message", (packet) => this.#take(packet, performance.now()));
  }

  get stats(): ReceiverStats {
    return this.#receiver.stats;
  }

  get keys(): KeyStore {
    return this.#receiver.keys;
  }

  announce(announcement: Announcement): void {
    this.#receiver.announce(announcement, performance.now());
  }

  close(): void {
    this.#receiver.flush();
    this.#alarm.close();
    this.#socket.close();
  }

  #take(packet: Buffer, nowMs: number): void {
    try {
      const datagram = this.#decoder.decode(packet, nowMs);
      if (datagram) this.#receiver.fromBearer(datagram.destination, datagram.payload, nowMs);
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      this.stats.dropped.malformed++;
    }
    this.#alarm.update();
  }
}
