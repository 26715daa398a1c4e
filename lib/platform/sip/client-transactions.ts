import { formatSocketAddress } from "../../protocol/address.js";
import { MbmsError } from "../../protocol/errors.js";
import { sequenceOf, topVia } from "../../protocol/sip/headers.js";
import type { SipResponse } from "../../protocol/sip/message.js";
import type { Link } from "./link.js";

interface Waiting {
  readonly link: Link;
  readonly method: string;
  proceed(): void;
  settle(outcome: SipResponse | MbmsError): void;
}

/** Non-INVITE client transactions (RFC 3261 §17.1.2). */
export class ClientTransactions {
  readonly #t1Ms: number;
  readonly #waiting = new Map<string, Waiting>();

  constructor(t1Ms: number) {
    this.#t1Ms = t1Ms;
  }

  get size(): number {
    return this.#waiting.size;
  }

  /** Sends a request, again on Timer E if over UDP, until a final response or Timer F. */
  run(branch: string, method: string, bytes: Buffer, link: Link): Promise<SipResponse> {
    const t2Ms = 8 * this.#t1Ms;
    const timerFMs = 64 * this.#t1Ms;
    return new Promise((resolve, reject) => {
      let intervalMs = this.#t1Ms;
      let timerE: NodeJS.Timeout | undefined;
      const transmit = (): void => {
        if (link.transport === "udp") timerE = setTimeout(transmit, intervalMs);
        intervalMs = Math.min(2 * intervalMs, t2Ms);
        link.send(bytes);
      };
      const settle = (outcome: SipResponse | MbmsError): void => {
        clearTimeout(timerE);
        clearTimeout(timerF);
        this.#waiting.delete(branch);
        if (outcome instanceof MbmsError) reject(outcome);
        else resolve(outcome);
      };
      const startMs = performance.now();
      const timerF = setTimeout(() => {
        link.closeIfSilent?.(startMs);
        settle(
          new MbmsError(
            "SIP_TIMEOUT",
            `no answer through ${formatSocketAddress(link.peer)} in ${timerFMs} ms`,
          ),
        );
      }, timerFMs);
      this.#waiting.set(branch, { link, method, settle, proceed: () => (intervalMs = t2Ms) });
      transmit();
    });
  }

  /** Returns whether the response belongs to a transaction (§17.1.3). */
  receive(response: SipResponse): boolean {
    const waiting = this.#waiting.get(topVia(response).parameters.get("branch") ?? "");
    if (waiting?.method !== sequenceOf(response).method) return false;
    if (response.status < 200) waiting.proceed();
    else waiting.settle(response);
    return true;
  }

  /** Fails the transactions on a link that closed, or all of them. */
  abandon(link?: Link): void {
    for (const waiting of this.#waiting.values()) {
      if (link && waiting.link !== link) continue;
      const peer = formatSocketAddress(waiting.link.peer);
      waiting.settle(
        new MbmsError("SIP_PEER_UNAVAILABLE", `the connection to ${peer} closed before the answer`),
      );
    }
  }
}
