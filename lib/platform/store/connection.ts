import { createClient, ErrorReply, RESP_TYPES } from "redis";
import { formatSocketAddress, type SocketAddress } from "../../protocol/address.js";
import { MbmsError, messageOf, type Reason, reasonKind } from "../../protocol/errors.js";
import type { ClientTls } from "../config/fields.js";
import type { Secret } from "../config/secret.js";
import { withDeadline } from "../deadline.js";
import type { Reply } from "./reply.js";
import type { Argument, Script } from "./script.js";

export interface ConnectionOptions {
  readonly username?: string | undefined;
  readonly password?: Secret | undefined;
  readonly database?: number;
  readonly tls?: ClientTls | undefined;
  /** In milliseconds. */
  readonly timeout: number;
}

const MAX_PENDING_COMMANDS = 50_000;
const AS_BYTES = { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer, [RESP_TYPES.SIMPLE_STRING]: Buffer } };
/** Refusals that pass with time or with a failover. */
const PASSING = /^(READONLY|LOADING|MASTERDOWN|NOREPLICAS|BUSY|MISCONF|OOM)\b/;

/** One connection to a Redis server or a Sentinel. It never reconnects, and never queues while it is down. */
export class Connection {
  readonly address: string;
  readonly #client;
  readonly #timeoutMs: number;
  readonly #loaded = new Set<Script>();
  readonly #closing = new AbortController();

  constructor(address: SocketAddress, { username, password, database = 0, tls, timeout }: ConnectionOptions) {
    this.address = formatSocketAddress(address);
    this.#timeoutMs = timeout;
    const socket = { ...address, reconnectStrategy: false, signal: this.#closing.signal } as const;
    this.#client = createClient({
      RESP: 2,
      socket: tls ? { ...socket, ...tls, tls: true } : socket,
      ...(username !== undefined && { username }),
      ...(password && { password: password.reveal() }),
      database,
      disableOfflineQueue: true,
      disableClientInfo: true,
      commandsQueueMaxLength: MAX_PENDING_COMMANDS,
    });
    this.#client.on("error", () => this.close());
  }

  /** Aborts when the connection has ended. */
  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  async open(): Promise<void> {
    await this.#guard(this.#client.connect());
  }

  send(args: readonly Argument[]): Promise<Reply> {
    const words = args.map((arg) => (typeof arg === "number" ? String(arg) : arg));
    return this.#guard(this.#client.sendCommand<Reply>(words, AS_BYTES));
  }

  async run(script: Script, keys: readonly string[], args: readonly Argument[]): Promise<Reply> {
    const rest = [keys.length, ...keys, ...args];
    // Sending the source the first time, not after a refusal, keeps commands in the order they were given.
    if (this.#loaded.has(script)) {
      try {
        return await this.send(["EVALSHA", script.sha, ...rest]);
      } catch (error) {
        if (!messageOf(error).includes("NOSCRIPT")) throw error;
      }
    }
    this.#loaded.add(script);
    return this.send(["EVAL", script.source, ...rest]);
  }

  close(): void {
    if (this.#client.isOpen) this.#client.destroy();
    this.#closing.abort();
  }

  /** The client's own timeout does not cover a command that it has sent. */
  #guard<T>(work: Promise<T>): Promise<T> {
    return withDeadline(
      work.catch((error: unknown) => Promise.reject(this.#explain(error))),
      this.#timeoutMs,
      () =>
        new MbmsError("STORE_TIMEOUT", `Redis at ${this.address} did not answer in ${this.#timeoutMs} ms`),
    );
  }

  #explain(error: unknown): MbmsError {
    const message = messageOf(error instanceof AggregateError ? error.errors[0] : error);
    if (!(error instanceof ErrorReply) || PASSING.test(message)) {
      return new MbmsError("STORE_UNAVAILABLE", `Redis at ${this.address} is unavailable: ${message}`);
    }
    const [, reason = "", detail = ""] = /^(?:ERR )?([A-Z\d_]+) ?(.*)$/s.exec(message) ?? [];
    if (reasonKind(reason)) return new MbmsError(reason as Reason, detail);
    // Redis quotes the arguments of a command that it does not know.
    return new MbmsError(
      "STORE_FAILED",
      `Redis at ${this.address} refused: ${message.split(", with args")[0]}`,
    );
  }
}
