import { once } from "node:events";
import { connect as connectTcp, isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { formatSocketAddress, type SocketAddress } from "../../protocol/address.js";
import { readOptional } from "../../protocol/diameter/avp.js";
import {
  BASE,
  type DiameterIdentity,
  type DiameterMessage,
  type DiameterRequest,
  RESULT_CODE,
  readOutcome,
} from "../../protocol/diameter/index.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import { backoffMs, pause } from "../backoff.js";
import type { ClientTls } from "../config/fields.js";
import { DiameterConnection, type DiameterNode } from "./connection.js";
import { nextEndToEndId } from "./identifiers.js";

export interface PeerStatus {
  readonly address: string;
  /** Set while the connection is open. */
  readonly identity: DiameterIdentity | undefined;
  /** Why it is not. */
  readonly problem: string;
}

export interface DiameterClientOptions extends DiameterNode {
  /** In order of preference. A host may be a name. */
  readonly peers: readonly SocketAddress[];
  /** TLS from the first octet (RFC 6733 §2.1). The peer's certificate is always checked. */
  readonly tls?: ClientTls | undefined;
  /** Tc of RFC 6733: the longest wait between attempts to connect. The first waits are shorter. */
  readonly reconnectMs: number;
  /** Called when a peer opens, closes, or fails for another reason than before. */
  onPeerChange?(status: PeerStatus): void;
}

interface Peer {
  readonly address: SocketAddress;
  connection: DiameterConnection | undefined;
  problem: string;
  /** It left a request unanswered, so the others are tried first. */
  suspect: boolean;
}

const FIRST_RECONNECT_MS = 100;

/** Keeps a connection to each peer, and sends each request to the first that can take it. */
export class DiameterClient {
  readonly #options: DiameterClientOptions;
  readonly #peers: Peer[];
  readonly #closing = new AbortController();
  readonly #loops: Promise<void>[];

  constructor(options: DiameterClientOptions) {
    this.#options = options;
    this.#peers = options.peers.map((address) => ({
      address,
      connection: undefined,
      problem: "connecting",
      suspect: false,
    }));
    this.#loops = this.#peers.map((peer) => this.#keepConnected(peer));
  }

  peers(): PeerStatus[] {
    return this.#peers.map(statusOf);
  }

  /**
   * Fails at once if no peer is open. When a peer fails, is silent, is busy or has no route, the request
   * goes to the next, marked as a possible duplicate (RFC 6733 §5.5.4).
   */
  async request(request: DiameterRequest): Promise<DiameterMessage> {
    // A peer that is the destination itself goes before the order of preference (RFC 6733 §6.1.5).
    const destination = readOptional(request.avps, BASE.destinationHost);
    const place = ({ suspect, connection }: Peer): number =>
      suspect ? 2 : connection?.peer?.host === destination ? 0 : 1;
    const endToEndId = nextEndToEndId();
    let refusal: DiameterMessage | undefined;
    let failure: MbmsError | undefined;
    for (const peer of this.#peers.toSorted((a, b) => place(a) - place(b))) {
      if (!peer.connection?.peer) continue;
      try {
        const retransmitted = failure !== undefined;
        const answer = await peer.connection.request(request, { endToEndId, retransmitted });
        peer.suspect = false;
        if (!asksForAnotherPeer(answer)) return answer;
        refusal = answer;
      } catch (error) {
        if (!(error instanceof MbmsError) || !/_(TIMEOUT|UNAVAILABLE)$/.test(error.reason)) throw error;
        peer.suspect = true;
        failure = error;
      }
    }
    if (failure) throw failure;
    if (refusal) return refusal;
    const problems = this.peers().map(({ address, problem }) => `${address}: ${problem}`);
    throw new MbmsError("DIAMETER_UNAVAILABLE", `no Diameter peer is connected (${problems.join("; ")})`);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await Promise.all(this.#peers.map(async (peer) => peer.connection?.close()));
    await Promise.all(this.#loops);
  }

  async #keepConnected(peer: Peer): Promise<void> {
    const { signal } = this.#closing;
    let failures = 0;
    while (!signal.aborted) {
      let problem: string;
      try {
        peer.connection = new DiameterConnection(await this.#dial(peer.address), this.#options);
        if (signal.aborted) throw new Error("we closed the connection");
        await peer.connection.exchangeCapabilities();
        const openedAtMs = performance.now();
        peer.suspect = false;
        this.#report(peer, "");
        problem = (await peer.connection.ended).message;
        // A peer that accepts and hangs up at once must not be redialled at the fastest pace for ever.
        if (performance.now() - openedAtMs > this.#options.reconnectMs) failures = 0;
      } catch (error) {
        problem = messageOf(error);
        peer.connection?.abort(problem);
      }
      peer.connection = undefined;
      if (signal.aborted) return;
      this.#report(peer, problem);
      await pause(
        backoffMs(failures++, { initialMs: FIRST_RECONNECT_MS, maxMs: this.#options.reconnectMs }),
        signal,
      );
    }
  }

  #report(peer: Peer, problem: string): void {
    if (peer.problem === problem) return;
    peer.problem = problem;
    this.#options.onPeerChange?.(statusOf(peer));
  }

  async #dial({ host, port }: SocketAddress): Promise<Socket> {
    const { tls, requestTimeoutMs } = this.#options;
    const servername = tls?.servername ?? (isIP(host) ? undefined : host);
    const socket = tls ? connectTls({ host, port, ...tls, servername }) : connectTcp({ host, port });
    const timer = setTimeout(
      () => socket.destroy(new Error(`no connection within ${requestTimeoutMs} ms`)),
      requestTimeoutMs,
    );
    try {
      await once(socket, tls ? "secureConnect" : "connect", { signal: this.#closing.signal });
      return socket;
    } catch (error) {
      socket.destroy();
      // A name with several addresses fails with one error for each, and no message of its own.
      throw error instanceof AggregateError ? new Error(error.errors.map(messageOf).join(", ")) : error;
    } finally {
      clearTimeout(timer);
    }
  }
}

function statusOf({ address, connection, problem }: Peer): PeerStatus {
  return { address: formatSocketAddress(address), identity: connection?.peer, problem };
}

function asksForAnotherPeer(answer: DiameterMessage): boolean {
  if (!answer.error) return false;
  const { resultCode } = readOutcome(answer.avps);
  return resultCode === RESULT_CODE.unableToDeliver || resultCode === RESULT_CODE.tooBusy;
}
