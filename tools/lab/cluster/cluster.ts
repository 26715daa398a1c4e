import { createHmac, randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseSection } from "../../../lib/platform/config/load.js";
import { SHARED_SECTIONS, sharedSchema } from "../../../lib/platform/config/shared.js";
import { connectGrpc, type GrpcClient, type GrpcClientOptions } from "../../../lib/platform/grpc/client.js";
import { type Logger, silentLogger } from "../../../lib/platform/log.js";
import { type Definition, serviceNameOf } from "../../../lib/platform/rpc.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import { SERVED_BY, SERVICE_NAMES, type ServiceName } from "../../../lib/platform/service/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { until } from "../until.js";
import { Infrastructure, type InfrastructureOptions } from "./infrastructure.js";
import { PortSupply } from "./ports.js";
import { LabReplica, type ReplicaPlan } from "./replica.js";
import { HOST, type LabServer } from "./servers.js";
import { SERVICE_DEFAULTS } from "./service-defaults.js";
import { mergeSettings, type SettingsTree } from "./settings-tree.js";

export interface ClusterOptions extends InfrastructureOptions {
  /** Default: all five. With none, only NATS and Redis run. */
  readonly services?: readonly ServiceName[];
  /** Default: one of each. */
  readonly replicas?: Partial<Record<ServiceName, number>>;
  /** As in a settings file, laid over what the lab chooses. */
  readonly settings?: SettingsTree;
  /** Laid over `settings` for one replica. */
  readonly replicaSettings?: (service: ServiceName, index: number) => SettingsTree | undefined;
  readonly env?: Readonly<Record<string, string>>;
  /** The token or TLS that `client` uses. */
  readonly clientOptions?: GrpcClientOptions;
}

export interface ContextOptions<S> {
  /** Shared sections, laid over the cluster's. */
  readonly shared?: SettingsTree;
  readonly log?: Logger;
  /** A service's `start`, run before NATS and Redis are connected. */
  readonly start?: (context: ServiceContext<S>) => Promise<void> | void;
}

export type LabContext<S> = ServiceContext<S> & {
  readonly grpcAddress: string;
  readonly adminAddress: string;
  stop(): Promise<boolean>;
};

/** Starts NATS, Redis and the services as real processes on loopback, and waits until all are ready. */
export async function startCluster(options: ClusterOptions = {}): Promise<Cluster> {
  const cluster = new Cluster(options);
  try {
    await cluster.start();
    return cluster;
  } catch (error) {
    await cluster.close({ keepFiles: !options.signal?.aborted });
    options.signal?.throwIfAborted();
    throw error;
  }
}

export class Cluster {
  /** Holds each process's settings, data and log. */
  readonly directory = mkdtempSync(join(tmpdir(), "mcxcast-"));
  /** Ports for whatever runs beside the cluster. */
  readonly ports = new PortSupply();
  readonly #options: ClusterOptions;
  readonly #infrastructure = new Infrastructure();
  readonly #replicas: LabReplica[] = [];
  readonly #closers: (() => unknown)[] = [];
  readonly #seed = randomBytes(32);
  #contextCount = 0;
  #closed: Promise<void> | undefined;

  constructor(options: ClusterOptions) {
    this.#options = options;
  }

  get nats(): readonly LabServer[] {
    return this.#infrastructure.nats;
  }

  get redis(): readonly LabServer[] {
    return this.#infrastructure.redis;
  }

  get sentinels(): readonly LabServer[] {
    return this.#infrastructure.sentinels;
  }

  /** The settings that all replicas have in common. */
  get settings(): SettingsTree {
    const cluster = { transportSecret: this.#secret("transport") };
    return mergeSettings(this.#infrastructure.settings, { cluster }, this.#options.settings);
  }

  async start(): Promise<void> {
    const { services = SERVICE_NAMES, replicas = {}, signal } = this.#options;
    await this.#infrastructure.start(this.directory, this.ports, this.#options);
    await this.#infrastructure.declareNew(this.settings, signal);
    for (const service of services) {
      for (let count = replicas[service] ?? 1; count > 0; count--)
        (await this.#prepareReplica(service)).launch();
    }
    // Killing them ends the wait below.
    const interrupt = () => void Promise.all(this.#replicas.map((replica) => replica.kill()));
    signal?.throwIfAborted();
    signal?.addEventListener("abort", interrupt);
    try {
      await Promise.all(this.#replicas.map((replica) => replica.ready()));
    } finally {
      signal?.removeEventListener("abort", interrupt);
    }
  }

  replicas(service?: ServiceName): LabReplica[] {
    return this.#replicas.filter((replica) => service === undefined || replica.service === service);
  }

  /** Without a service, any. */
  replica(service?: ServiceName, index = 0): LabReplica {
    const replica = this.replicas(service)[index];
    if (!replica)
      throw new MbmsError("REPLICA_NOT_FOUND", `the cluster has no ${service ?? "replica"} ${index}`);
    return replica;
  }

  /** Starts one more replica. */
  async addReplica(service: ServiceName, settings?: SettingsTree): Promise<LabReplica> {
    const replica = await this.#prepareReplica(service, settings);
    await replica.start();
    return replica;
  }

  /** A client of a replica of whichever service serves that API. It closes with the cluster. */
  client<D extends Definition>(definition: D, index = 0, options?: GrpcClientOptions): GrpcClient<D> {
    const { grpcAddress } = this.replica(SERVED_BY[serviceNameOf(definition)], index);
    const client = connectGrpc(definition, grpcAddress, options ?? this.#options.clientOptions);
    this.#closers.push(() => client.close());
    return client;
  }

  /** A replica inside this process, connected to the cluster's NATS and Redis. It stops with the cluster. */
  async context<S = undefined>(
    service: ServiceName,
    settings?: S,
    { shared: overrides, log = silentLogger, start = () => {} }: ContextOptions<S> = {},
  ): Promise<LabContext<S>> {
    const { Runtime } = await import("../../../lib/platform/service/runtime.js");
    const plan = await this.#plan(service, `${service}-local-${this.#contextCount++}`, overrides);
    const sections = Object.keys(SHARED_SECTIONS).map((name) => [name, plan.settings[name]]);
    const runtime = new Runtime(
      service,
      parseSection(sharedSchema, Object.fromEntries(sections)),
      settings as S,
      log,
    );
    const stop = () => runtime.stop();
    this.#closers.push(stop);
    await runtime.start(start);
    const { bus, store } = runtime.context;
    await until(
      () => bus.connected && store.connected,
      () => `NATS and Redis: ${bus.failure} ${store.failure}`,
    );
    return {
      ...runtime.context,
      grpcAddress: runtime.grpcAddress,
      adminAddress: `${HOST}:${plan.adminPort}`,
      stop,
    };
  }

  /** Kills every process. The files stay if asked, or if MCXCAST_KEEP_LAB is set. */
  close({ keepFiles = Boolean(process.env.MCXCAST_KEEP_LAB) } = {}): Promise<void> {
    this.#closed ??= (async () => {
      const processes = [...this.#replicas, ...this.#infrastructure.servers];
      for (const each of processes) each.thaw();
      await Promise.allSettled(this.#closers.map((close) => close()));
      await Promise.all(processes.map((each) => each.kill()));
      this.ports.release();
      if (keepFiles && processes.length > 0)
        process.stderr.write(`The cluster's logs are in ${this.directory}\n`);
      else rmSync(this.directory, { recursive: true, force: true });
    })();
    return this.#closed;
  }

  async #prepareReplica(service: ServiceName, extra?: SettingsTree): Promise<LabReplica> {
    const { directory, ports } = this;
    const index = this.replicas(service).length;
    const own = await SERVICE_DEFAULTS[service]({ directory, ports, secret: (name) => this.#secret(name) });
    const overrides = mergeSettings(this.#options.replicaSettings?.(service, index), extra);
    const plan = await this.#plan(service, `${service}-${index}`, overrides);
    const settings = mergeSettings({ [service]: own }, plan.settings);
    const replica = new LabReplica({ ...plan, settings }, directory, this.#options.env);
    this.#replicas.push(replica);
    return replica;
  }

  async #plan(service: ServiceName, instanceId: string, overrides?: SettingsTree): Promise<ReplicaPlan> {
    const chosen = {
      cluster: { instanceId },
      grpc: { port: await this.ports.port() },
      admin: { port: await this.ports.port() },
    };
    const settings = mergeSettings(chosen, this.settings, overrides);
    const { cluster, grpc, admin } = settings as typeof chosen;
    return { service, instanceId: cluster.instanceId, grpcPort: grpc.port, adminPort: admin.port, settings };
  }

  #secret(name: string): string {
    return createHmac("sha256", this.#seed).update(name).digest("hex");
  }
}
