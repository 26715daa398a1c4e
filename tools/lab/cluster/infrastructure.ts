import { parseSection } from "../../../lib/platform/config/load.js";
import { sharedSchema } from "../../../lib/platform/config/shared.js";
import { silentLogger } from "../../../lib/platform/log.js";
import { Connection } from "../../../lib/platform/store/connection.js";
import { DECLARE_FIRST_GENERATION } from "../../../lib/platform/store/generation.js";
import { asList, asMap, asNumber, asText, type Reply } from "../../../lib/platform/store/reply.js";
import type { Argument } from "../../../lib/platform/store/script.js";
import { Store } from "../../../lib/platform/store/store.js";
import { messageOf } from "../../../lib/protocol/errors.js";
import { until } from "../until.js";
import type { PortSupply } from "./ports.js";
import { type EnsureOptions, ensureProgram } from "./programs.js";
import { HOST, type LabServer, MASTER_NAME, prepareNats, prepareRedis, prepareSentinel } from "./servers.js";
import type { SettingsTree } from "./settings-tree.js";

export interface InfrastructureOptions extends EnsureOptions {
  /** 3 makes a NATS cluster with three copies of each stream. */
  readonly natsNodes?: number;
  /** A Redis master and a replica, under three Sentinels. */
  readonly sentinel?: boolean;
  /** More lines for the servers' configuration files. `{port}` stands for each one's port. */
  readonly natsConfig?: string;
  readonly redisConfig?: string;
}

const SETTLE_TIMEOUT_MS = 60_000;

/** The servers that the services stand on. */
export class Infrastructure {
  readonly nats: LabServer[] = [];
  readonly redis: LabServer[] = [];
  readonly sentinels: LabServer[] = [];

  get servers(): LabServer[] {
    return [...this.nats, ...this.redis, ...this.sentinels];
  }

  /** The `nats` and `redis` sections that reach them. */
  get settings(): SettingsTree {
    const addresses = (servers: LabServer[]) => servers.map(({ address }) => address);
    return {
      nats: { servers: addresses(this.nats), replicas: Math.min(this.nats.length, 3) },
      redis:
        this.sentinels.length > 0
          ? { sentinel: { addresses: addresses(this.sentinels), masterName: MASTER_NAME } }
          : { address: this.redis[0]?.address },
    };
  }

  async start(directory: string, ports: PortSupply, options: InfrastructureOptions): Promise<void> {
    const [natsProgram, redisProgram] = await Promise.all([
      ensureProgram("nats-server", options),
      ensureProgram("redis-server", options),
    ]);
    const natsSite = { directory, ports, program: natsProgram, config: options.natsConfig };
    const redisSite = { directory, ports, program: redisProgram, config: options.redisConfig };
    const master = await prepareRedis(redisSite, 0);
    this.nats.push(...(await prepareNats(natsSite, options.natsNodes ?? 1)));
    this.redis.push(master);
    options.signal?.throwIfAborted();
    await Promise.all(this.servers.map((server) => server.start()));
    if (options.sentinel) await this.#addSentinels(redisSite, master, options.signal);
    if (this.nats.length > 1) {
      const hasLeader = () =>
        this.nats.some((node) => /JetStream cluster (new )?metadata leader/.test(node.logs()));
      await settle("NATS to elect a leader", hasLeader, options.signal);
    }
  }

  /** Spares a new cluster the wait for leases that nobody can hold. */
  async declareNew(settings: SettingsTree, signal?: AbortSignal): Promise<void> {
    const store = new Store(parseSection(sharedSchema, { redis: settings.redis }).redis, silentLogger);
    store.open();
    try {
      const declare = async () => (await store.runWithGeneration(DECLARE_FIRST_GENERATION)) !== null;
      await settle("Redis", declare, signal);
    } finally {
      await store.close();
    }
  }

  /** Returns once each Sentinel knows the replica and its peers, without which no failover happens. */
  async #addSentinels(site: Parameters<typeof prepareRedis>[0], master: LabServer, signal?: AbortSignal) {
    const replica = await prepareRedis(site, 1, master.port);
    this.redis.push(replica);
    await replica.start();
    const inSync = async () => asText(asList(await ask(replica, ["ROLE"]))[3]) === "connected";
    await settle("the Redis replica", inSync, signal);
    for (const index of [0, 1, 2]) {
      this.sentinels.push(await prepareSentinel({ ...site, config: undefined }, index, master.port));
    }
    await Promise.all(this.sentinels.map((sentinel) => sentinel.start()));
    for (const sentinel of this.sentinels) {
      const knowsAll = async () => {
        const view = asMap(await ask(sentinel, ["SENTINEL", "MASTER", MASTER_NAME]));
        return asNumber(view.get("num-slaves")) === 1 && asNumber(view.get("num-other-sentinels")) === 2;
      };
      await settle("the Sentinels to meet", knowsAll, signal);
    }
  }
}

/** One command to a Redis server or Sentinel that asks for no password. */
export async function ask({ port }: LabServer, command: readonly Argument[]): Promise<Reply> {
  const connection = new Connection({ host: HOST, port }, { timeout: 5000 });
  try {
    await connection.open();
    return await connection.send(command);
  } finally {
    connection.close();
  }
}

/** Waits for servers that are starting, when a question to them may still fail. */
async function settle(
  what: string,
  holds: () => Promise<boolean> | boolean,
  signal?: AbortSignal,
): Promise<void> {
  let cause = "";
  const attempt = async () => {
    try {
      return await holds();
    } catch (error) {
      cause = `: ${messageOf(error)}`;
      return false;
    }
  };
  await until(attempt, () => what + cause, { timeoutMs: SETTLE_TIMEOUT_MS, intervalMs: 20, signal });
}
