import { formatSocketAddress } from "../../protocol/address.js";
import { MbmsError } from "../../protocol/errors.js";
import { pause } from "../backoff.js";
import type { SharedSettings } from "../config/shared.js";
import { Dependency } from "../dependency.js";
import { startJob } from "../job.js";
import { type Listener, Listeners } from "../listeners.js";
import type { Logger } from "../log.js";
import { Connection } from "./connection.js";
import { READ_GENERATION } from "./generation.js";
import { asBuffer, asMap, asText, type Reply } from "./reply.js";
import type { Argument, Script } from "./script.js";
import { Sentinels } from "./sentinel.js";

const HEARTBEAT_MS = 250;
const SENTINEL_POLL_MS = 500;

/**
 * Redis. A command fails at once with STORE_UNAVAILABLE while it is away. After STORE_TIMEOUT, or a
 * connection that broke under the command, the outcome is unknown.
 */
export class Store extends Dependency {
  readonly #settings: SharedSettings["redis"];
  readonly #log: Logger;
  readonly #sentinels: Sentinels | undefined;
  readonly #dataLoss: Listeners;
  #connection: Connection | undefined;
  #generation: string | undefined;

  constructor(settings: SharedSettings["redis"], log: Logger) {
    super("redis", log);
    this.#settings = settings;
    this.#log = log;
    this.#sentinels = settings.sentinel && new Sentinels(settings.sentinel, settings);
    this.#dataLoss = new Listeners("redis data loss", log);
  }

  /** Called when Redis was emptied, restarted or failed over, so that writes may be gone. */
  onDataLoss(listener: Listener): () => void {
    return this.#dataLoss.add(listener);
  }

  /** A key under our prefix. Parts are escaped, so no two lists of them give one key or a pattern. */
  key(...parts: readonly string[]): string {
    const escape = (part: string) =>
      part.replace(/[%:*?[\]\\{}]/g, (mark) => `%${mark.charCodeAt(0).toString(16)}`);
    return [this.#settings.prefix, ...parts.map(escape)].join(":");
  }

  async command(args: readonly Argument[]): Promise<Reply> {
    return this.#current().send(args);
  }

  async run(script: Script, keys: readonly string[], args: readonly Argument[] = []): Promise<Reply> {
    return this.#current().run(script, keys, args);
  }

  /** Runs a script that starts with GENERATION_LUA. */
  runWithGeneration(
    script: Script,
    keys: readonly string[] = [],
    args: readonly Argument[] = [],
  ): Promise<Reply> {
    return this.run(script, [...keys, this.key("generation")], args);
  }

  async get(key: string): Promise<Buffer | undefined> {
    const reply = await this.command(["GET", key]);
    return reply === null ? undefined : asBuffer(reply);
  }

  async hash(key: string): Promise<Map<string, Buffer>> {
    return asMap(await this.command(["HGETALL", key]));
  }

  override async close(): Promise<void> {
    await super.close();
    this.#sentinels?.close();
  }

  protected override async hold(established: () => void, closing: AbortSignal): Promise<void> {
    const address = (await this.#sentinels?.findMaster()) ?? this.#settings.address;
    if (closing.aborted) return;
    const connection = new Connection(address, this.#settings);
    const hangUp = () => connection.close();
    closing.addEventListener("abort", hangUp);
    const stopFollowing = this.#followMaster(connection);
    try {
      await connection.open();
      while (!connection.closed.aborted) {
        const generation = asText(await connection.run(READ_GENERATION, [this.key("generation")], []));
        const lost = this.#generation !== undefined && generation !== this.#generation;
        this.#generation = generation;
        this.#connection = connection;
        if (!this.connected) established();
        if (lost) {
          this.#log.warn("Redis was emptied, restarted or failed over");
          this.#dataLoss.notify();
        }
        await pause(HEARTBEAT_MS, connection.closed);
      }
    } finally {
      this.#connection = undefined;
      closing.removeEventListener("abort", hangUp);
      hangUp();
      // Not awaited: a frozen Sentinel must not delay the news that Redis is gone.
      void stopFollowing?.();
    }
  }

  /** A deposed master may go on answering, so we hang up as soon as the Sentinels name another. */
  #followMaster(connection: Connection): (() => Promise<void>) | undefined {
    const sentinels = this.#sentinels;
    if (!sentinels) return undefined;
    const run = async () => {
      if (formatSocketAddress(await sentinels.findMaster()) !== connection.address) connection.close();
    };
    const job = startJob({ name: "sentinel", intervalMs: SENTINEL_POLL_MS, log: this.#log, run });
    return () => job.close();
  }

  #current(): Connection {
    if (!this.#connection)
      throw new MbmsError("STORE_UNAVAILABLE", `no connection to Redis: ${this.failure}`);
    return this.#connection;
  }
}
