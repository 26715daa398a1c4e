import { createSocket, type Socket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { ipFamily, parseIp, type SocketAddress } from "../../protocol/address.js";
import { MbmsError } from "../../protocol/errors.js";
import { countLineBreaks, type Reading, readSipDatagram } from "../../protocol/sip/message.js";
import type { Link, LinkListener } from "./link.js";

/** Room for a burst of reports, such as a whole cell's after one Map. The kernel may grant less. */
const RECEIVE_BUFFER_BYTES = 4 << 20;

/** SIP over one UDP socket. */
export class Datagrams {
  readonly #socket: Socket;
  readonly #host: string;
  #closed = false;

  constructor(host: string, maxMessageBytes: number, listener: LinkListener) {
    this.#host = host;
    this.#socket = createSocket({
      type: ipFamily(host) === 6 ? "udp6" : "udp4",
      recvBufferSize: RECEIVE_BUFFER_BYTES,
    });
    // A datagram that could not be sent is one more that was lost: transactions repeat it.
    this.#socket.on("error", () => {});
    this.#socket.on("message", (bytes, source) => {
      if (countLineBreaks(bytes) === bytes.length || source.port === 0) return;
      let reading: Reading;
      try {
        reading = readSipDatagram(bytes);
      } catch {
        return listener.dropped("malformed");
      }
      const fault =
        bytes.length > maxMessageBytes
          ? new MbmsError("SIP_MESSAGE_TOO_LARGE", `the message has more than ${maxMessageBytes} octets`)
          : reading.fault;
      listener.received({ message: reading.message, fault }, this.#link(source.address, source.port));
    });
  }

  async bind(port: number): Promise<number> {
    await once(this.#socket.bind(port, this.#host), "listening");
    return this.#socket.address().port;
  }

  async linkTo({ host, port }: SocketAddress): Promise<Link> {
    const { address, family } = await lookup(host, this.#host === "::" ? 0 : ipFamily(this.#host));
    if (family === ipFamily(this.#host)) return this.#link(address, port);
    if (this.#host === "::") return this.#link(`::ffff:${address}`, port);
    throw new Error(`the UDP socket is on ${this.#host}, which cannot reach IPv${family}`);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#socket.close();
  }

  #link(address: string, peerPort: number): Link {
    return {
      transport: "udp",
      peer: { host: peerHost(address), port: peerPort },
      send: (bytes, port = peerPort) => {
        if (!this.#closed) this.#socket.send(bytes, port, address);
      },
    };
  }
}

/** A socket's remote address without its zone or IPv4 mapping. */
export function peerHost(address: string): string {
  return parseIp(address.replace(/%.*/, ""));
}
