import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { createServer as createTlsServer } from "node:tls";
import { DiameterConnection, type DiameterNode } from "../../../lib/platform/diameter/index.js";
import type { SocketAddress } from "../../../lib/protocol/address.js";

export interface ListenerTls {
  readonly cert: Buffer;
  readonly key: Buffer;
  /** If given, clients must show a certificate that it signed. */
  readonly ca?: Buffer;
}

const MAX_CONNECTIONS = 64;

/** Accepts Diameter connections. It can stop and listen again on the same port. */
export class DiameterListener {
  readonly connections = new Set<DiameterConnection>();
  readonly #server: Server;
  readonly #sockets = new Set<Socket>();
  #address: SocketAddress;

  constructor(address: SocketAddress, node: DiameterNode, tls: ListenerTls | undefined) {
    const accept = (socket: Socket): void => {
      const connection = new DiameterConnection(socket, node);
      this.connections.add(connection);
      void connection.ended.then(() => this.connections.delete(connection));
    };
    this.#address = address;
    this.#server = tls
      ? createTlsServer({ ...tls, requestCert: tls.ca !== undefined }, accept)
      : createServer(accept);
    this.#server.maxConnections = MAX_CONNECTIONS;
    // Sockets are tracked apart from connections because a TLS handshake may never finish.
    this.#server.on("connection", (socket) => {
      this.#sockets.add(socket);
      socket.once("close", () => this.#sockets.delete(socket));
    });
  }

  get address(): SocketAddress {
    return this.#address;
  }

  async listen(): Promise<void> {
    await once(this.#server.listen(this.#address), "listening");
    this.#address = { ...this.#address, port: (this.#server.address() as AddressInfo).port };
  }

  dropConnections(): void {
    for (const connection of this.connections) connection.abort("the connection was dropped");
    for (const socket of this.#sockets) socket.destroy();
  }

  async stop(): Promise<void> {
    const stopped = new Promise((resolve) => this.#server.close(resolve));
    this.dropConnections();
    await stopped;
  }
}
