import type { SocketAddress } from "../../protocol/address.js";
import type { Reading } from "../../protocol/sip/message.js";
import type { SipTransport } from "./hop.js";

/** A way to one peer: a connection, or a UDP socket with an address. */
export interface Link {
  readonly transport: SipTransport;
  readonly peer: SocketAddress;
  /** `port` replaces the peer's on UDP, where a response goes to the port in Via. */
  send(bytes: Buffer, port?: number): void;
  /** Closes a connection on which nothing has arrived since that time: its peer may be gone without a word. */
  closeIfSilent?(sinceMs: number): void;
}

/** Why something that arrived was not handled. These are metric labels. */
export type SipDrop =
  | "malformed"
  | "too_large"
  | "untrusted"
  | "rate_limit"
  | "pending_limit"
  | "connection_limit"
  | "slow_peer"
  | "tls_handshake"
  | "stray_response"
  | "retransmission";

/** What transports tell the transaction layer. */
export interface LinkListener {
  received(reading: Reading, link: Link): void;
  dropped(reason: SipDrop): void;
  closed(link: Link): void;
}
