import { createHash } from "node:crypto";
import { MbmsError } from "../../protocol/errors.js";
import { header, headerList, topVia } from "../../protocol/sip/headers.js";
import { formatSipMessage, type SipRequest } from "../../protocol/sip/message.js";
import { buildResponse, type Reply, refusal } from "../../protocol/sip/response.js";
import { type Hop, SIP_PORT } from "./hop.js";
import { RateLimit, type SipLimits, STRANGER_REQUESTS_PER_SECOND } from "./limits.js";
import type { Link, SipDrop } from "./link.js";

/** Answers a request. An MbmsError that it throws becomes the matching refusal. */
export type RequestHandler = (request: SipRequest, source: Hop) => Promise<Reply> | Reply;

export interface ServerOptions {
  /** By method. OPTIONS is answered 200 unless it is here. */
  readonly handlers: ReadonlyMap<string, RequestHandler>;
  readonly limits: SipLimits;
  readonly t1Ms: number;
  readonly trusts: (host: string) => boolean;
  readonly onDrop: (reason: SipDrop) => void;
  readonly onAnswer: (method: string, status: number) => void;
  readonly onBug: (error: unknown) => void;
}

const MAX_KEPT_BYTES = 32 << 20;

/** Non-INVITE server transactions (RFC 3261 §17.2.2), and the checks that come before a handler (§8.2). */
export class ServerTransactions {
  readonly #options: ServerOptions;
  /** By method, so that a flood of NOTIFYs cannot keep reports out. Methods that are not served share one. */
  readonly #allowances = new Map<string, { readonly rate: RateLimit; pending: number }>();
  readonly #strangerRate = new RateLimit(STRANGER_REQUESTS_PER_SECOND);
  readonly #trying = new Map<string, Promise<void>>();
  /** Responses kept for Timer J, oldest first. */
  readonly #completed = new Map<string, { readonly response: string; readonly untilMs: number }>();
  #keptBytes = 0;

  constructor(options: ServerOptions) {
    this.#options = options;
  }

  /** Resolves once the requests now in hand are answered. */
  async settled(): Promise<void> {
    await Promise.all(this.#trying.values());
  }

  receive(request: SipRequest, fault: MbmsError | undefined, link: Link): void {
    if (request.method === "ACK") return;
    const { limits, trusts, onDrop, onBug } = this.#options;
    const nowMs = performance.now();
    const key = transactionKey(request);
    const refuse = (reason: SipDrop, error: MbmsError): void => {
      onDrop(reason);
      this.#respond(request, key, refusal(error), link);
    };
    if (!trusts(link.peer.host)) {
      if (!this.#strangerRate.admit(nowMs)) return onDrop("untrusted");
      return refuse(
        "untrusted",
        new MbmsError("SIP_PEER_DENIED", `${link.peer.host} is not a trusted SIP peer`),
      );
    }
    if (fault) return refuse(fault.reason.endsWith("TOO_LARGE") ? "too_large" : "malformed", fault);

    this.#forgetOld(nowMs);
    const completed = this.#completed.get(key);
    if (completed) link.send(Buffer.from(completed.response), responsePort(request));
    if (completed || this.#trying.has(key)) return onDrop("retransmission");
    const method = this.#options.handlers.has(request.method) ? request.method : "";
    const allowance = this.#allowances.get(method) ?? {
      rate: new RateLimit(limits.requestsPerSecond),
      pending: 0,
    };
    this.#allowances.set(method, allowance);
    if (allowance.pending >= limits.pendingRequests) {
      return refuse(
        "pending_limit",
        new MbmsError("SIP_SERVER_FULL", `${limits.pendingRequests} requests are waiting`),
      );
    }
    if (!allowance.rate.admit(nowMs)) {
      const message = `more than ${limits.requestsPerSecond} requests a second`;
      return refuse("rate_limit", new MbmsError("SIP_RATE_EXHAUSTED", message));
    }
    allowance.pending++;
    const answered = this.#handle(request, link)
      .then((reply) => {
        const response = this.#respond(request, key, reply, link);
        if (link.transport === "udp") this.#keep(key, response.toString());
      })
      .catch(onBug)
      .finally(() => {
        allowance.pending--;
        this.#trying.delete(key);
      });
    this.#trying.set(key, answered);
  }

  async #handle(request: SipRequest, link: Link): Promise<Reply> {
    const { handlers, onBug } = this.#options;
    const allow = ["Allow", [...new Set([...handlers.keys(), "OPTIONS"])].join(", ")] as const;
    const handler = handlers.get(request.method);
    if (request.method === "CANCEL") return { status: 481 };
    if (!handler && request.method !== "OPTIONS") {
      return refusal(new MbmsError("SIP_METHOD_UNSUPPORTED", `${request.method} is not served here`), [
        allow,
      ]);
    }
    const required = headerList(request, "Require").join(", ");
    if (required !== "") {
      const error = new MbmsError("SIP_EXTENSION_UNSUPPORTED", "no SIP extension can be required here");
      return refusal(error, [["Unsupported", required]]);
    }
    try {
      const reply = (await handler?.(request, { ...link.peer, transport: link.transport })) ?? {
        status: 200,
      };
      return request.method === "OPTIONS" ? { ...reply, headers: [allow, ...(reply.headers ?? [])] } : reply;
    } catch (error) {
      if (error instanceof MbmsError) return refusal(error);
      onBug(error);
      return { status: 500 };
    }
  }

  #respond(request: SipRequest, key: string, reply: Reply, link: Link): Buffer {
    // A tag made from the request is the same each time that it is refused without state (§8.2.7).
    const bytes = formatSipMessage(buildResponse(request, reply, link.peer, key.slice(0, 16)));
    if (header(request, "Via")) link.send(bytes, responsePort(request));
    this.#options.onAnswer(request.method, reply.status);
    return bytes;
  }

  #keep(key: string, response: string): void {
    this.#completed.set(key, { response, untilMs: performance.now() + 64 * this.#options.t1Ms });
    this.#keptBytes += response.length;
  }

  #forgetOld(nowMs: number): void {
    for (const [key, { response, untilMs }] of this.#completed) {
      if (untilMs > nowMs && this.#keptBytes <= MAX_KEPT_BYTES) return;
      this.#completed.delete(key);
      this.#keptBytes -= response.length;
    }
  }
}

/** The branch would do (§17.2.3). The other headers keep apart the requests of a peer that reuses one. */
function transactionKey(request: SipRequest): string {
  const fields = [
    headerList(request, "Via")[0],
    ...["From", "Call-ID", "CSeq"].map((name) => header(request, name)),
  ];
  return createHash("sha256").update(fields.join("\n")).digest("hex").slice(0, 32);
}

/** The port in Via (§18.2.2), or nothing for the one that the request came from (RFC 3581). */
function responsePort(request: SipRequest): number | undefined {
  try {
    const { port, parameters } = topVia(request);
    return parameters.has("rport") ? undefined : (port ?? SIP_PORT);
  } catch {
    return undefined;
  }
}
