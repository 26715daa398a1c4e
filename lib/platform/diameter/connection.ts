import { randomInt } from "node:crypto";
import type { Socket } from "node:net";
import { parseIp } from "../../protocol/address.js";
import {
  answerTo,
  BASE_COMMAND,
  baseRequest,
  capabilityAvps,
  type DiameterApplication,
  type DiameterIdentity,
  type DiameterMessage,
  type DiameterRequest,
  decodeDiameterHeader,
  decodeDiameterMessage,
  describeOutcome,
  disconnectRequest,
  encodeDiameterMessage,
  failureAnswer,
  isSuccess,
  offersApplication,
  RESULT_CODE,
  readOrigin,
  readOutcome,
  splitDiameterStream,
} from "../../protocol/diameter/index.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import { nextEndToEndId } from "./identifiers.js";

/** This end of any number of connections. */
export interface DiameterNode {
  readonly identity: DiameterIdentity;
  readonly application: DiameterApplication;
  /** Tw of RFC 3539: the silence after which a watchdog is sent, and then the wait for any reply. */
  readonly watchdogMs: number;
  readonly requestTimeoutMs: number;
  /** Answers a request of the application, or leaves it unanswered. What it throws becomes an error answer. */
  onRequest(
    request: DiameterMessage,
    connection: DiameterConnection,
  ): DiameterMessage | undefined | Promise<DiameterMessage | undefined>;
}

interface Pending {
  resolve(answer: DiameterMessage): void;
  reject(error: unknown): void;
}

const MAX_PENDING = 1024;
const MAX_UNSENT_OCTETS = 4 * 1024 * 1024;
const DISCONNECT_WAIT_MS = 500;

/** One transport connection with a peer: framing, the base exchanges, and matching answers to requests. */
export class DiameterConnection {
  /** Settles, with the cause, when the connection has ended. */
  readonly ended: Promise<MbmsError>;
  readonly #socket: Socket;
  readonly #node: DiameterNode;
  readonly #pending = new Map<number, Pending>();
  #peer: DiameterIdentity | undefined;
  #cause: MbmsError | undefined;
  #unread: Buffer = Buffer.alloc(0);
  #hopByHopId = randomInt(2 ** 32);
  #watchdog: NodeJS.Timeout | undefined;

  /** The socket is connected. The side that dialled calls `exchangeCapabilities` next. */
  constructor(socket: Socket, node: DiameterNode) {
    this.#socket = socket;
    this.#node = node;
    socket.setNoDelay(true);
    socket.on("data", (chunk: Buffer) => this.#read(chunk));
    socket.on("error", (error) => this.abort(error.message));
    this.ended = new Promise((resolve) => {
      socket.once("close", () => resolve(this.abort("the peer closed the connection")));
    });
    this.#armWatchdog();
  }

  /** Who is at the other end, while the connection can carry requests. */
  get peer(): DiameterIdentity | undefined {
    return this.#cause ? undefined : this.#peer;
  }

  async exchangeCapabilities(): Promise<void> {
    const { identity, application } = this.#node;
    const offer = capabilityAvps(this.#localIp(), application);
    await this.request(baseRequest(BASE_COMMAND.capabilitiesExchange, identity, offer));
  }

  /** A request that is sent again after a failover keeps its end-to-end identifier (RFC 6733 §5.5.4). */
  request(
    request: DiameterRequest,
    { endToEndId = nextEndToEndId(), retransmitted = false, timeoutMs = this.#node.requestTimeoutMs } = {},
  ): Promise<DiameterMessage> {
    this.#hopByHopId = (this.#hopByHopId + 1) >>> 0;
    const hopByHopId = this.#hopByHopId;
    let timer: NodeJS.Timeout | undefined;
    return new Promise<DiameterMessage>((resolve, reject) => {
      if (this.#cause) throw this.#cause;
      if (this.#pending.size >= MAX_PENDING) {
        throw new MbmsError("DIAMETER_QUEUE_FULL", `${MAX_PENDING} requests already await an answer`);
      }
      this.#pending.set(hopByHopId, { resolve, reject });
      timer = setTimeout(() => {
        reject(new MbmsError("DIAMETER_TIMEOUT", `no answer came within ${timeoutMs} ms`));
      }, timeoutMs);
      this.#send({ ...request, request: true, error: false, retransmitted, hopByHopId, endToEndId });
    }).finally(() => {
      clearTimeout(timer);
      this.#pending.delete(hopByHopId);
    });
  }

  /** Takes leave of the peer (RFC 6733 §5.4), without waiting long for its answer. */
  async close(): Promise<void> {
    if (this.peer) {
      const leave = disconnectRequest(this.#node.identity);
      await this.request(leave, { timeoutMs: DISCONNECT_WAIT_MS }).catch(() => undefined);
    }
    this.abort("we closed the connection");
    await this.ended;
  }

  /** Ends the connection without a word. Returns the first cause that was given. */
  abort(why: string): MbmsError {
    this.#socket.destroy();
    return this.#stop(why);
  }

  #stop(why: string): MbmsError {
    this.#cause ??= new MbmsError("DIAMETER_UNAVAILABLE", why);
    clearTimeout(this.#watchdog);
    for (const pending of this.#pending.values()) pending.reject(this.#cause);
    return this.#cause;
  }

  #answerAndEnd(answer: DiameterMessage, why: string): void {
    this.#send(answer);
    this.#stop(why);
    this.#socket.end();
    setTimeout(() => this.#socket.destroy(), DISCONNECT_WAIT_MS).unref();
  }

  #localIp(): string {
    return parseIp((this.#socket.localAddress ?? "0.0.0.0").replace(/%.*/, ""));
  }

  #send(message: DiameterMessage): void {
    if (this.#cause) return;
    this.#socket.write(encodeDiameterMessage(message));
    if (this.#socket.writableLength > MAX_UNSENT_OCTETS) this.abort("the peer has stopped reading");
  }

  /** Any message shows that the peer lives. The jitter keeps two peers' watchdogs apart (RFC 3539 §3.4.1). */
  #armWatchdog(): void {
    const { identity, watchdogMs } = this.#node;
    const jitterMs = (Math.random() * 2 - 1) * Math.min(2000, watchdogMs / 10);
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => {
      if (!this.#peer) return void this.abort("capabilities were not exchanged in time");
      this.#watchdog = setTimeout(() => this.abort("the peer did not answer the watchdog"), watchdogMs);
      this.request(baseRequest(BASE_COMMAND.deviceWatchdog, identity)).catch(() => undefined);
    }, watchdogMs + jitterMs);
  }

  #read(chunk: Buffer): void {
    try {
      const { messages, rest } = splitDiameterStream(Buffer.concat([this.#unread, chunk]));
      this.#unread = rest;
      for (const bytes of messages) if (!this.#cause) this.#receive(bytes);
    } catch (error) {
      this.abort(`the peer sent what cannot be read: ${messageOf(error)}`);
    }
  }

  #receive(bytes: Buffer): void {
    const header = decodeDiameterHeader(bytes);
    const isExchange = header.command === BASE_COMMAND.capabilitiesExchange;
    if (!this.#peer && !isExchange) return void this.abort("the peer did not begin with its capabilities");
    this.#armWatchdog();
    const pending = header.request ? undefined : this.#pending.get(header.hopByHopId);
    let message: DiameterMessage;
    try {
      message = decodeDiameterMessage(bytes);
    } catch (error) {
      // The framing held, so only this message is lost.
      if (!header.request) return pending?.reject(error);
      const outcome = { resultCode: RESULT_CODE.invalidAvpLength, errorMessage: messageOf(error) };
      return this.#send(answerTo({ ...header, avps: [] }, this.#node.identity, outcome));
    }
    if (header.request) return this.#serve(message);
    // The peer's first request may be in the same segment as its CEA, so this cannot wait for a promise.
    if (pending && isExchange) this.#acceptCapabilities(message);
    pending?.resolve(message);
  }

  #acceptCapabilities({ avps }: DiameterMessage): void {
    const outcome = readOutcome(avps);
    if (!isSuccess(outcome)) this.abort(`the peer refused the connection: ${describeOutcome(outcome)}`);
    else if (!offersApplication(avps, this.#node.application)) {
      this.abort(`the peer neither relays nor offers application ${this.#node.application.id}`);
    } else this.#peer = readOrigin(avps);
  }

  #serve(request: DiameterMessage): void {
    const { identity, application } = this.#node;
    const answer = (resultCode: number): DiameterMessage => answerTo(request, identity, { resultCode });
    switch (request.command) {
      case BASE_COMMAND.capabilitiesExchange: {
        const shared = offersApplication(request.avps, application);
        const resultCode = shared ? RESULT_CODE.success : RESULT_CODE.noCommonApplication;
        const cea = answerTo(request, identity, { resultCode }, capabilityAvps(this.#localIp(), application));
        if (!shared) return this.#answerAndEnd(cea, "the peer has no application in common with us");
        this.#peer = readOrigin(request.avps);
        return this.#send(cea);
      }
      case BASE_COMMAND.deviceWatchdog:
        return this.#send(answer(RESULT_CODE.success));
      case BASE_COMMAND.disconnectPeer:
        return this.#answerAndEnd(answer(RESULT_CODE.success), "the peer asked to disconnect");
      default:
        if (request.applicationId === application.id) return void this.#serveApplication(request);
        return this.#send(
          answer(
            request.applicationId === 0 ? RESULT_CODE.commandUnsupported : RESULT_CODE.applicationUnsupported,
          ),
        );
    }
  }

  async #serveApplication(request: DiameterMessage): Promise<void> {
    try {
      let answer: DiameterMessage | undefined;
      try {
        answer = await this.#node.onRequest(request, this);
      } catch (error) {
        answer = failureAnswer(request, this.#node.identity, error);
      }
      if (answer) this.#send(answer);
    } catch (error) {
      this.abort(`a request cannot be answered: ${messageOf(error)}`);
    }
  }
}
