import type { SocketAddress } from "../../protocol/address.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import type { SharedSettings } from "../config/shared.js";
import { Connection, type ConnectionOptions } from "./connection.js";
import { asMap, asNumber, asText } from "./reply.js";

type SentinelSettings = NonNullable<SharedSettings["redis"]["sentinel"]>;

interface Opinion {
  readonly master: SocketAddress;
  readonly epoch: number;
}

/** Asks the Sentinels which server is the master. */
export class Sentinels {
  readonly #settings: SentinelSettings;
  readonly #options: ConnectionOptions;
  readonly #connections = new Map<SocketAddress, Connection>();
  #latest: Opinion | undefined;

  constructor(settings: SentinelSettings, { tls, timeout }: ConnectionOptions) {
    this.#settings = settings;
    this.#options = { tls, timeout, username: settings.username, password: settings.password };
  }

  /** Asks all of them. One that was cut off still names the old master, so the highest epoch wins. */
  async findMaster(): Promise<SocketAddress> {
    const answers = await Promise.allSettled(this.#settings.addresses.map((address) => this.#ask(address)));
    const opinions = answers.flatMap((answer) => (answer.status === "fulfilled" ? [answer.value] : []));
    const [best] = opinions.sort((a, b) => b.epoch - a.epoch);
    if (!best) {
      const why = messageOf(answers.find((answer) => answer.status === "rejected")?.reason);
      throw new MbmsError(
        "STORE_UNAVAILABLE",
        `no Sentinel names master ${this.#settings.masterName}: ${why}`,
      );
    }
    // Epochs start again when the Sentinels are set up afresh, which only a majority can vouch for.
    const isMajority = opinions.length * 2 > answers.length;
    if (!this.#latest || isMajority || best.epoch >= this.#latest.epoch) this.#latest = best;
    return this.#latest.master;
  }

  close(): void {
    for (const connection of this.#connections.values()) connection.close();
  }

  async #ask(address: SocketAddress): Promise<Opinion> {
    const kept = this.#connections.get(address);
    const connection = kept && !kept.closed.aborted ? kept : new Connection(address, this.#options);
    this.#connections.set(address, connection);
    try {
      if (connection !== kept) await connection.open();
      const fields = asMap(await connection.send(["SENTINEL", "MASTER", this.#settings.masterName]));
      return {
        master: { host: asText(fields.get("ip")), port: asNumber(fields.get("port")) },
        epoch: asNumber(fields.get("config-epoch")),
      };
    } catch (error) {
      connection.close();
      throw error;
    }
  }
}
