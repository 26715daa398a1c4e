import { connect, ErrorCode, type Msg, type NatsConnection, NatsError, type Subscription } from "nats";
import { formatSocketAddress } from "../../protocol/address.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import type { SharedSettings } from "../config/shared.js";
import { withDeadline } from "../deadline.js";
import { Dependency } from "../dependency.js";
import type { Logger } from "../log.js";
import { connectOptions } from "./connect-options.js";
import { firstToGreet } from "./greeting.js";

const FLUSH_MS = 1000;
const GREETING_MS = 1000;

interface Interest {
  readonly subject: string;
  readonly queue: string | undefined;
  readonly receive: (message: Msg) => void;
  subscription?: Subscription;
}

/** The connection to NATS, and the subscriptions that are made again on each new one. For this folder only. */
export class Link extends Dependency {
  readonly settings: SharedSettings["nats"];
  readonly #clientName: string;
  readonly #log: Logger;
  readonly #interests = new Set<Interest>();
  #connection: NatsConnection | undefined;
  #timedOut = false;

  constructor(settings: SharedSettings["nats"], clientName: string, log: Logger) {
    super("nats", log);
    this.settings = settings;
    this.#clientName = clientName;
    this.#log = log;
  }

  /** The connection of the moment. Throws BUS_UNAVAILABLE if there is none. */
  current(): NatsConnection {
    if (!this.#connection) throw new MbmsError("BUS_UNAVAILABLE", `no connection to NATS: ${this.failure}`);
    return this.#connection;
  }

  /** Returns the function that unsubscribes, which first lets in what the server has already sent. */
  listen(subject: string, queue: string | undefined, receive: (message: Msg) => void): () => Promise<void> {
    const interest: Interest = { subject, queue, receive };
    this.#interests.add(interest);
    if (this.#connection && !this.#connection.isClosed()) this.#subscribe(this.#connection, interest);
    return async () => {
      if (this.#interests.delete(interest) && interest.subscription)
        await briefly(interest.subscription.drain());
    };
  }

  protected override async hold(established: () => void, closing: AbortSignal): Promise<void> {
    const connection = await this.#connect();
    const hangUp = () => void briefly(connection.flush()).then(() => briefly(connection.close()));
    if (closing.aborted) return connection.close();
    closing.addEventListener("abort", hangUp);
    try {
      for (const interest of this.#interests) this.#subscribe(connection, interest);
      this.#connection = connection;
      established();
      const failure = await connection.closed();
      if (failure) throw failure;
    } finally {
      this.#connection = undefined;
      closing.removeEventListener("abort", hangUp);
    }
  }

  async #connect(): Promise<NatsConnection> {
    const { settings } = this;
    try {
      const servers = this.#timedOut ? [await firstToGreet(settings.servers, GREETING_MS)] : settings.servers;
      this.#timedOut = false;
      return await connect(connectOptions({ ...settings, servers }, this.#clientName));
    } catch (error) {
      this.#timedOut ||= error instanceof NatsError && (error.code as ErrorCode) === ErrorCode.Timeout;
      const where = settings.servers.map(formatSocketAddress).join(", ");
      throw new Error(`${where}: ${messageOf(error)}`, { cause: error });
    }
  }

  #subscribe(connection: NatsConnection, interest: Interest): void {
    const { subject, queue, receive } = interest;
    interest.subscription = connection.subscribe(subject, {
      ...(queue !== undefined && { queue }),
      callback: (err, message) => {
        if (err) this.#log.error({ subject, err }, "NATS refused a subscription");
        else receive(message);
      },
    });
  }
}

/** For courtesies on the way out, which a dead server must not hold up. */
async function briefly(work: Promise<void>): Promise<void> {
  await withDeadline(work, FLUSH_MS, () => new Error("late")).catch(() => {});
}
