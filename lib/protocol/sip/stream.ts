import { MbmsError } from "../errors.js";
import { countLineBreaks, findBody, NO_BODY, type Reading, readHead } from "./message.js";

export type StreamItem =
  | ({ readonly kind: "message" } & Reading)
  /** A double CRLF, which wants one CRLF back (RFC 5626 §3.5.1). */
  | { readonly kind: "ping" }
  /** The start of the next message cannot be found any more. Nothing follows. */
  | { readonly kind: "broken"; readonly fault: MbmsError };

/** An oversized body up to this size is skipped, so that the SIP core's shared connection survives it. */
const MAX_SKIPPED_OCTETS = 16 << 20;

/** Cuts a TCP or TLS stream into messages, however it was split or joined (RFC 3261 §18.3). */
export class SipStream {
  readonly #maxOctets: number;
  #pending = NO_BODY;
  #searchFrom = 0;
  #head: (Reading & { readonly bodyOctets: number }) | undefined;
  #skipOctets = 0;
  #lineBreaks = 0;
  #broken = false;

  constructor(maxMessageOctets: number) {
    this.#maxOctets = maxMessageOctets;
  }

  /** Whether a message has begun and not ended. */
  get midMessage(): boolean {
    return this.#pending.length > 0 || this.#head !== undefined || this.#skipOctets > 0;
  }

  push(chunk: Buffer): StreamItem[] {
    if (this.#broken) return [];
    this.#pending = this.#pending.length === 0 ? chunk : Buffer.concat([this.#pending, chunk]);
    const items: StreamItem[] = [];
    try {
      while (this.#step(items));
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      this.#broken = true;
      this.#pending = NO_BODY;
      items.push({ kind: "broken", fault: error });
    }
    return items;
  }

  #step(items: StreamItem[]): boolean {
    this.#skipOctets -= this.#take(this.#skipOctets).length;
    if (this.#head) {
      const { message, fault, bodyOctets } = this.#head;
      if (this.#pending.length < bodyOctets) return false;
      items.push({ kind: "message", message: { ...message, body: this.#take(bodyOctets) }, fault });
      this.#head = undefined;
    }
    this.#lineBreaks += this.#take(countLineBreaks(this.#pending)).length;
    if (this.#lineBreaks >= 4) items.push({ kind: "ping" });
    this.#lineBreaks = this.#pending.length > 0 ? 0 : this.#lineBreaks % 4;
    return this.#readHead(items);
  }

  #readHead(items: StreamItem[]): boolean {
    const headOctets = findBody(this.#pending, this.#searchFrom);
    const tooLarge = (): MbmsError =>
      new MbmsError("SIP_MESSAGE_TOO_LARGE", `the message has more than ${this.#maxOctets} octets`);
    if ((headOctets ?? this.#pending.length) > this.#maxOctets) throw tooLarge();
    this.#searchFrom = headOctets === undefined ? Math.max(0, this.#pending.length - 2) : 0;
    if (headOctets === undefined) return false;

    const { message, fault, contentLength } = readHead(this.#take(headOctets));
    if (contentLength === undefined) {
      const missing = fault ?? new MbmsError("SIP_MALFORMED", "Content-Length is required on a connection");
      items.push({ kind: "message", message, fault: missing });
      throw missing;
    }
    if (headOctets + contentLength <= this.#maxOctets) {
      this.#head = { message, fault, bodyOctets: contentLength };
      return true;
    }
    items.push({ kind: "message", message, fault: tooLarge() });
    if (contentLength > MAX_SKIPPED_OCTETS) throw tooLarge();
    this.#skipOctets = contentLength;
    return true;
  }

  #take(octets: number): Buffer {
    const taken = this.#pending.subarray(0, octets);
    this.#pending = this.#pending.subarray(taken.length);
    return taken;
  }
}
