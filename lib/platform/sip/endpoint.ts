import type { ConnectionOptions } from "node:tls";
import { formatSocketAddress, isLoopback, type SocketAddress } from "../../protocol/address.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import { formatVia } from "../../protocol/sip/headers.js";
import {
  formatSipMessage,
  isRequest,
  type SipRequest,
  type SipResponse,
} from "../../protocol/sip/message.js";
import { randomToken } from "../../protocol/sip/request.js";
import { ClientTransactions } from "./client-transactions.js";
import { Connections, type ServerTls } from "./connections.js";
import { Datagrams } from "./datagrams.js";
import { formatHop, type Hop, type SipTransport } from "./hop.js";
import { DEFAULT_SIP_LIMITS, type SipLimits } from "./limits.js";
import type { Link, LinkListener, SipDrop } from "./link.js";
import { type RequestHandler, ServerTransactions } from "./server-transactions.js";

export interface SipEndpointOptions {
  /** For both UDP and TCP. Port 0 takes a free one. */
  readonly listen: SocketAddress;
  readonly tls?: (ServerTls & { readonly listen: SocketAddress }) | undefined;
  readonly clientTls?: ConnectionOptions | undefined;
  /** The host in our Via headers. Default: the one in `listen`. */
  readonly advertisedHost?: string | undefined;
  /** By method. */
  readonly handlers: Readonly<Record<string, RequestHandler>>;
  /** Whose requests are handled; all others get 403. Default: loopback. */
  readonly trusts?: (host: string) => boolean;
  readonly limits?: Partial<SipLimits>;
  /** The round-trip estimate T1 of RFC 3261, from which all its timers follow. Default: 500. */
  readonly t1Ms?: number;
  readonly onDrop?: (reason: SipDrop) => void;
  readonly onAnswer?: (method: string, status: number) => void;
  /** Told of anything but an MbmsError that a handler throws. The request gets 500. */
  readonly onBug?: (error: unknown) => void;
}

/** A larger request must not go by UDP while TCP can be had (RFC 3261 §18.1.1). */
const MAX_UDP_REQUEST_BYTES = 1300;
const MAX_DATAGRAM_BYTES = 65_507;
const TCP_RETRY_MS = 5000;
const FREE_PORT_ATTEMPTS = 20;

/** A SIP user agent for requests other than INVITE, over UDP, TCP and TLS. */
export class SipEndpoint {
  readonly #options: SipEndpointOptions;
  readonly #limits: SipLimits;
  readonly #client: ClientTransactions;
  readonly #server: ServerTransactions;
  readonly #datagrams: Datagrams;
  readonly #connections: Connections;
  readonly #ports: Record<SipTransport, number> = { udp: 0, tcp: 0, tls: 0 };
  readonly #noTcpUntilMs = new Map<string, number>();
  #closed = false;

  /** Binds every socket, or none. */
  static async open(options: SipEndpointOptions): Promise<SipEndpoint> {
    for (let attempt = 1; ; attempt++) {
      const endpoint = new SipEndpoint(options);
      try {
        await endpoint.#bind();
        return endpoint;
      } catch (error) {
        endpoint.close();
        // A port that is free for TCP may be taken for UDP.
        if (options.listen.port === 0 && attempt < FREE_PORT_ATTEMPTS) continue;
        const message = `cannot listen for SIP on ${formatSocketAddress(options.listen)}: ${messageOf(error)}`;
        throw new MbmsError("SIP_LISTEN_FAILED", message, { cause: error });
      }
    }
  }

  private constructor(options: SipEndpointOptions) {
    const ignore = (): void => {};
    const { t1Ms = 500, trusts = isLoopback, onDrop = ignore, onAnswer = ignore, onBug = ignore } = options;
    const limits = { ...DEFAULT_SIP_LIMITS, ...options.limits };
    const handlers = new Map(Object.entries(options.handlers));
    const listener: LinkListener = {
      received: ({ message, fault }, link) => {
        try {
          if (isRequest(message)) this.#server.receive(message, fault, link);
          else if (fault) onDrop("malformed");
          else if (!this.#client.receive(message)) onDrop("stray_response");
        } catch (error) {
          onBug(error);
        }
      },
      dropped: onDrop,
      closed: (link) => this.#client.abandon(link),
    };
    const localHost = options.listen.host;
    this.#options = options;
    this.#limits = limits;
    this.#client = new ClientTransactions(t1Ms);
    this.#server = new ServerTransactions({ handlers, limits, t1Ms, trusts, onDrop, onAnswer, onBug });
    this.#datagrams = new Datagrams(localHost, limits.messageBytes, listener);
    this.#connections = new Connections({
      localHost,
      limits,
      clientTls: options.clientTls,
      trusts,
      listener,
    });
  }

  /** Where it listens for UDP and TCP. */
  get address(): SocketAddress {
    return { host: this.#options.listen.host, port: this.#ports.udp };
  }

  get connectionCount(): number {
    return this.#connections.count;
  }

  /** How peers reach it over a transport. */
  contact(transport: SipTransport): Hop {
    const { advertisedHost, listen, tls } = this.#options;
    const host = advertisedHost ?? (transport === "tls" && tls ? tls.listen : listen).host;
    return { host, port: this.#ports[transport], transport };
  }

  /**
   * Adds a Via, sends the request and returns its final response, whatever the status. Throws
   * SIP_PEER_UNAVAILABLE, SIP_TIMEOUT or SIP_CLIENT_FULL.
   */
  async request(request: SipRequest, hop: Hop): Promise<SipResponse> {
    const branch = `z9hG4bK${randomToken()}`;
    const format = (transport: SipTransport): Buffer => {
      const { host, port } = this.contact(transport);
      const via = ["Via", formatVia(transport, host, port, branch)] as const;
      return formatSipMessage({ ...request, headers: [via, ...request.headers] });
    };
    const bytes = format(hop.transport);
    const link = await this.#linkFor(hop, bytes.length).catch((error: unknown) => {
      const message = `cannot reach ${formatHop(hop)}: ${messageOf(error)}`;
      throw new MbmsError("SIP_PEER_UNAVAILABLE", message, { cause: error });
    });
    if (this.#closed) throw new MbmsError("SIP_PEER_UNAVAILABLE", "the SIP endpoint is closed");
    if (this.#client.size >= this.#limits.pendingRequests) {
      throw new MbmsError("SIP_CLIENT_FULL", `${this.#client.size} of our requests wait for an answer`);
    }
    return this.#client.run(
      branch,
      request.method,
      link.transport === hop.transport ? bytes : format("tcp"),
      link,
    );
  }

  /** Resolves once the requests now in hand are answered. */
  settled(): Promise<void> {
    return this.#server.settled();
  }

  close(): void {
    this.#closed = true;
    this.#datagrams.close();
    this.#connections.close();
    this.#client.abandon();
  }

  async #bind(): Promise<void> {
    const { listen, tls } = this.#options;
    this.#ports.tcp = await this.#connections.listen(listen);
    this.#ports.udp = await this.#datagrams.bind(this.#ports.tcp);
    this.#ports.tls = tls ? await this.#connections.listen(tls.listen, tls) : this.#ports.tcp;
  }

  async #linkFor(hop: Hop, size: number): Promise<Link> {
    if (hop.transport !== "udp") return this.#connections.linkTo(hop);
    const overTcp: Hop = { ...hop, transport: "tcp" };
    if (size > MAX_DATAGRAM_BYTES) return this.#connections.linkTo(overTcp);
    if (size > MAX_UDP_REQUEST_BYTES && (this.#noTcpUntilMs.get(formatHop(hop)) ?? 0) <= performance.now()) {
      try {
        return await this.#connections.linkTo(overTcp);
      } catch {
        this.#noTcpUntilMs.set(formatHop(hop), performance.now() + TCP_RETRY_MS);
      }
    }
    return this.#datagrams.linkTo(hop);
  }
}
