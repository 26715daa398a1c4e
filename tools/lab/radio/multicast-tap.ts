import { createSocket, type Socket } from "node:dgram";
import { once } from "node:events";
import type { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { decodeIp, encodeIp, type SocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { LOOPBACK, RECEIVE_BUFFER_OCTETS } from "../leg.js";

export const BLOCK_PORTS = 8;
const MAX_SOCKETS = 512;

/** Joins every subchannel that a bearer can have, on loopback, so that no first packet is missed. */
export class MulticastTap {
  readonly #sockets: Socket[] = [];

  async open(bearer: Bearer, onPacket: (destination: SocketAddress, payload: Buffer) => void): Promise<void> {
    const destinations = destinationsOf(bearer);
    if (destinations.length > MAX_SOCKETS) {
      throw new MbmsError(
        "RANGE_TOO_LARGE",
        `the lab's radio follows at most ${MAX_SOCKETS} multicast ports`,
      );
    }
    for (const destination of destinations) {
      const socket = createSocket({ type: "udp4", reuseAddr: true, recvBufferSize: RECEIVE_BUFFER_OCTETS });
      this.#sockets.push(socket);
      await once(socket.bind(destination.port, destination.host), "listening");
      socket.addMembership(destination.host, LOOPBACK);
      socket.on("message", (payload) => onPacket(destination, payload));
    }
  }

  close(): void {
    for (const socket of this.#sockets.splice(0)) socket.close();
  }
}

function destinationsOf({
  generalPurposeSubchannel: general,
  subchannelRange: range,
}: Bearer): SocketAddress[] {
  const destinations = general ? [{ host: general.address, port: general.port }] : [];
  if (!range) return destinations;
  const ports = Array.from(
    { length: (range.blockCount * BLOCK_PORTS) / 2 },
    (_, i) => range.firstPort + 2 * i,
  );
  if (range.sharedControlPort > 0) ports.push(range.sharedControlPort);
  for (let i = 0; i < range.addressCount; i++) {
    const address = encodeIp(range.firstAddress);
    address.writeUInt32BE(address.readUInt32BE() + i);
    destinations.push(...ports.map((port) => ({ host: decodeIp(address), port })));
  }
  return destinations;
}
