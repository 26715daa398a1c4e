export interface SipLimits {
  /** Headers and body together. */
  readonly messageBytes: number;
  /** Accepted TCP and TLS connections from trusted peers. */
  readonly connections: number;
  /** New requests of one method from all trusted peers together. A second's worth may come at once. */
  readonly requestsPerSecond: number;
  /** Requests of one method that wait for our answer, and ours that wait for one. */
  readonly pendingRequests: number;
  /** How long a message may take to arrive once it has begun on a connection. */
  readonly messageTimeoutMs: number;
}

export const DEFAULT_SIP_LIMITS: SipLimits = {
  messageBytes: 262_144,
  connections: 256,
  requestsPerSecond: 5000,
  pendingRequests: 10_000,
  messageTimeoutMs: 10_000,
};

/** Peers that are not trusted have allowances of their own, so that they cannot use up the SIP core's. */
export const STRANGER_CONNECTIONS = 8;
export const STRANGER_REQUESTS_PER_SECOND = 20;

/** Allows `perSecond` events on average and `burst` at once. */
export class RateLimit {
  readonly #intervalMs: number;
  readonly #creditMs: number;
  #nextAtMs = Number.NEGATIVE_INFINITY;

  constructor(perSecond: number, burst = perSecond) {
    this.#intervalMs = 1000 / perSecond;
    this.#creditMs = (Math.max(burst, 1) - 1) * this.#intervalMs;
  }

  /** Counts one event if it is allowed now. */
  admit(nowMs: number): boolean {
    if (this.#nextAtMs > nowMs) return false;
    this.#nextAtMs = Math.max(this.#nextAtMs, nowMs - this.#creditMs) + this.#intervalMs;
    return true;
  }
}
