import { once } from "node:events";
import { connect, createServer, isIP, type Server, type Socket } from "node:net";
import { type ConnectionOptions, connect as connectTls, createServer as createTlsServer } from "node:tls";
import { ipFamily, isUnspecified, type SocketAddress } from "../../protocol/address.js";
import { SipStream } from "../../protocol/sip/stream.js";
import { withDeadline } from "../deadline.js";
import { peerHost } from "./datagrams.js";
import { formatHop, type Hop, type SipTransport } from "./hop.js";
import { type SipLimits, STRANGER_CONNECTIONS } from "./limits.js";
import type { Link, LinkListener } from "./link.js";

export interface ServerTls {
  readonly cert: Buffer | string;
  readonly key: Buffer | string;
  /** If given, peers must present a certificate that it signed. */
  readonly clientCa?: Buffer | string | undefined;
}

export interface ConnectionsOptions {
  readonly localHost: string;
  readonly limits: SipLimits;
  readonly clientTls: ConnectionOptions | undefined;
  readonly trusts: (host: string) => boolean;
  readonly listener: LinkListener;
}

const CONNECT_TIMEOUT_MS = 3000;
const KEEP_ALIVE_MS = 30_000;
const CLOSING_MS = 1000;
const MAX_UNSENT_BYTES = 8 << 20;
const PONG = Buffer.from("\r\n");

/** SIP over TCP and TLS: listeners, and one reused connection to each hop. */
export class Connections {
  readonly #options: ConnectionsOptions;
  readonly #servers: Server[] = [];
  readonly #sockets = new Set<Socket>();
  readonly #dialled = new Map<string, Promise<Link>>();
  readonly #accepted = { trusted: 0, stranger: 0 };
  #closed = false;

  constructor(options: ConnectionsOptions) {
    this.#options = options;
  }

  get count(): number {
    return this.#sockets.size;
  }

  async listen({ host, port }: SocketAddress, tls?: ServerTls): Promise<number> {
    const { limits, listener } = this.#options;
    const secure =
      tls &&
      createTlsServer({
        cert: tls.cert,
        key: tls.key,
        ca: tls.clientCa,
        requestCert: tls.clientCa !== undefined,
        handshakeTimeout: limits.messageTimeoutMs,
      })
        .on("secureConnection", (socket) => this.#attach(socket, "tls"))
        .on("tlsClientError", (_error, socket) => {
          listener.dropped("tls_handshake");
          socket.destroy();
        });
    // The limit applies before the handshake, which is the costly part.
    const server = createServer({ noDelay: true }, (socket) => {
      if (!this.#admit(socket)) socket.destroy();
      else if (secure) secure.emit("connection", socket);
      else this.#attach(socket, "tcp");
    });
    await once(server.listen(port, host), "listening");
    server.on("error", () => listener.dropped("connection_limit"));
    this.#servers.push(server);
    const address = server.address();
    return typeof address === "object" && address ? address.port : port;
  }

  linkTo(hop: Hop): Promise<Link> {
    const name = formatHop(hop);
    const known = this.#dialled.get(name);
    if (known) return known;
    if (this.#closed) return Promise.reject(new Error("the SIP endpoint is closed"));
    const socket = this.#dial(hop);
    const connecting = new Promise<Link>((resolve, reject) => {
      socket.on("error", reject).on("close", () => {
        this.#dialled.delete(name);
        reject(new Error("the connection closed"));
      });
      socket.once(hop.transport === "tls" ? "secureConnect" : "connect", () => {
        resolve(this.#attach(socket, hop.transport));
      });
    });
    const link = withDeadline(connecting, CONNECT_TIMEOUT_MS, () => {
      socket.destroy();
      return new Error("connecting timed out");
    });
    this.#dialled.set(name, link);
    return link;
  }

  close(): void {
    this.#closed = true;
    for (const server of this.#servers.splice(0)) server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #dial({ host, port, transport }: Hop): Socket {
    const { localHost, clientTls } = this.#options;
    // The peer may trust us by address, so leave from the one that we listen on.
    const isBound = !isUnspecified(localHost) && isIP(host) === ipFamily(localHost);
    const route = { host, port, ...(isBound ? { localAddress: localHost } : {}) };
    const name = isIP(host) === 0 ? { servername: host } : {};
    return this.#track(
      transport === "tls" ? connectTls({ ...name, ...clientTls, ...route }) : connect(route),
    );
  }

  #admit(socket: Socket): boolean {
    const { limits, trusts, listener } = this.#options;
    if (socket.remoteAddress === undefined) return false;
    const kind = trusts(peerHost(socket.remoteAddress)) ? "trusted" : "stranger";
    if (this.#accepted[kind] >= (kind === "trusted" ? limits.connections : STRANGER_CONNECTIONS)) {
      listener.dropped("connection_limit");
      return false;
    }
    this.#accepted[kind]++;
    const expiry =
      kind === "stranger" ? setTimeout(() => socket.destroy(), limits.messageTimeoutMs) : undefined;
    this.#track(socket).on("close", () => {
      clearTimeout(expiry);
      this.#accepted[kind]--;
    });
    return true;
  }

  #track(socket: Socket): Socket {
    this.#sockets.add(socket);
    socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);
    return socket.on("close", () => this.#sockets.delete(socket)).on("error", () => socket.destroy());
  }

  #attach(socket: Socket, transport: SipTransport): Link {
    const { limits, listener } = this.#options;
    const stream = new SipStream(limits.messageBytes);
    let heardAtMs = 0;
    let deadline: NodeJS.Timeout | undefined;
    const giveUp = (): void => {
      listener.dropped("slow_peer");
      socket.destroy();
    };
    const link: Link = {
      transport,
      peer: { host: peerHost(socket.remoteAddress ?? "0.0.0.0"), port: socket.remotePort ?? 0 },
      send: (bytes) => {
        if (socket.writableLength > MAX_UNSENT_BYTES) giveUp();
        else if (socket.writable) socket.write(bytes);
      },
      closeIfSilent: (sinceMs) => {
        if (heardAtMs < sinceMs) socket.destroy();
      },
    };
    socket.on("data", (chunk: Buffer) => {
      heardAtMs = performance.now();
      const items = stream.push(chunk);
      if (items.length > 0) {
        clearTimeout(deadline);
        deadline = undefined;
      }
      for (const item of items) {
        if (item.kind === "message") listener.received(item, link);
        else if (item.kind === "ping") link.send(PONG);
        else {
          listener.dropped("malformed");
          socket.end();
          deadline = setTimeout(() => socket.destroy(), CLOSING_MS);
        }
      }
      // Node would read megabytes from one busy socket before it looks at any other.
      socket.pause();
      setImmediate(() => socket.resume());
      if (stream.midMessage) deadline ??= setTimeout(giveUp, limits.messageTimeoutMs);
    });
    socket.on("error", () => socket.destroy());
    socket.on("close", () => {
      clearTimeout(deadline);
      listener.closed(link);
    });
    return link;
  }
}
