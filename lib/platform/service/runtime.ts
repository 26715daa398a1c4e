import { hostname } from "node:os";
import {
  ClusterServiceService,
  type Replica,
  Replica_State,
} from "../../api/generated/mcxcast/v1/cluster.js";
import { EventServiceService } from "../../api/generated/mcxcast/v1/event.js";
import { formatSocketAddress, isUnspecified } from "../../protocol/address.js";
import { serveAdmin } from "../admin.js";
import { Bus } from "../bus/bus.js";
import { EventLog } from "../bus/event-log.js";
import { watchEvents } from "../bus/event-watch.js";
import type { SharedSettings } from "../config/shared.js";
import { withDeadline } from "../deadline.js";
import { generateId } from "../grpc/names.js";
import { pageOf } from "../grpc/paging.js";
import { GrpcServer } from "../grpc/server.js";
import { type Job, startJob } from "../job.js";
import type { Logger } from "../log.js";
import { Metrics } from "../metrics.js";
import { Store } from "../store/store.js";
import { VERSION } from "../version.js";
import type { ServiceContext } from "./context.js";
import { Health } from "./health.js";
import { defaultPorts, type ServiceName } from "./names.js";
import { RollCall } from "./roll-call.js";

const READINESS_POLL_MS = 100;
/** What a drain gets, beyond its deadline, to act on having been aborted. */
const DRAIN_OVERRUN_MS = 2000;

/** One replica: the parts that every service has, their wiring, and the order in which they stop. */
export class Runtime<S> {
  readonly context: ServiceContext<S>;
  /** Where clients reach the API. */
  readonly grpcAddress: string;
  readonly #grpcPort: number;
  readonly #grpc: GrpcServer;
  readonly #health: Health;
  readonly #startTime = new Date();
  readonly #drains: { drain: (signal: AbortSignal) => Promise<void>; timeoutMs: number }[] = [];
  readonly #closers: (() => Promise<void> | void)[] = [];
  #closeAdmin: (() => void) | undefined;
  #stopped: Promise<boolean> | undefined;

  constructor(name: ServiceName, shared: SharedSettings, settings: S, parentLog: Logger) {
    const { host, port = defaultPorts(name).grpc, advertiseHost } = shared.grpc;
    this.#grpcPort = port;
    this.grpcAddress = formatSocketAddress({
      host: advertiseHost ?? (isUnspecified(host) ? hostname() : host),
      port,
    });
    const instanceId = shared.cluster.instanceId ?? defaultInstanceId(port);
    const bootId = generateId();
    const log = parentLog.child({ instance: instanceId });
    const metrics = new Metrics(name);
    const bus = new Bus(shared.nats, { name, instanceId, log, metrics });
    const health = new Health(metrics);
    this.#health = health;
    this.#grpc = new GrpcServer(shared.grpc, log, metrics);
    this.context = {
      name,
      instanceId,
      bootId,
      settings,
      shared,
      log,
      metrics,
      bus,
      events: new EventLog(bus, { name, instanceId, bootId, log, metrics }),
      store: new Store(shared.redis, log),
      serveGrpc: (definition, handlers) => this.#grpc.add(definition, handlers),
      every: (job, intervalMs, run) => this.#own(startJob({ name: job, intervalMs, log, run })),
      readyWhen: (check) => void health.checks.push(check),
      reportProblems: (list) => void health.problems.push(list),
      reportDependency: (peer, connected) =>
        void health.dependencies.push(() => ({ name: peer, connected: connected(), detail: "" })),
      onDrain: (drain, timeoutMs) => void this.#drains.push({ drain, timeoutMs }),
      onStop: (close) => void this.#closers.push(close),
    };
    health.require("nats", bus);
    health.require("redis", this.context.store);
  }

  /** The role that each RPC needs, by its path. */
  get roles(): GrpcServer["roles"] {
    return this.#grpc.roles;
  }

  /** Starts the service. If this throws, `stop` closes what it had opened. */
  async start(startService: (context: ServiceContext<S>) => Promise<void> | void): Promise<void> {
    const { name, shared, metrics, bus, store } = this.context;
    this.#closeAdmin = await serveAdmin({
      address: { host: shared.admin.host, port: shared.admin.port ?? defaultPorts(name).admin },
      metrics,
      notReady: () => this.#health.notReady(),
    });
    this.#declareMetrics();
    await startService(this.context);
    this.#serveCommonApis();
    await this.#grpc.listen({ host: shared.grpc.host, port: this.#grpcPort });
    // Last, so that every listener sees the first connection, and a second copy of a replica, which
    // fails to bind above, never speaks in its name.
    bus.open();
    store.open();
    this.#health.phase = "running";
  }

  /** Drains and closes. Says whether that was done within the deadline. */
  stop(): Promise<boolean> {
    this.#stopped ??= this.#stop();
    return this.#stopped;
  }

  async #stop(): Promise<boolean> {
    const { shared, log, bus, events, store } = this.context;
    const timeoutMs = shared.cluster.shutdownTimeout;
    const attempt = async (step: () => unknown): Promise<boolean> => {
      try {
        await step();
        return true;
      } catch (err) {
        log.warn({ err }, "a step of the shutdown failed");
        return false;
      }
    };
    const within = (ms: number, what: string, work: () => Promise<unknown>) =>
      attempt(() => withDeadline(work(), ms, () => new Error(`${what} took more than ${ms} ms`)));

    const wasRunning = this.#health.phase === "running";
    this.#health.phase = "stopping";
    for (const { drain, timeoutMs: drainMs } of wasRunning ? this.#drains : []) {
      await within(drainMs + DRAIN_OVERRUN_MS, "the drain", () => drain(AbortSignal.timeout(drainMs)));
    }
    const inTime = await within(timeoutMs, "the shutdown", async () => {
      await Promise.all([
        this.#grpc.close(timeoutMs / 2),
        within(timeoutMs / 2, "a request", () => bus.stopServing()),
      ]);
      for (let close = this.#closers.pop(); close; close = this.#closers.pop()) await attempt(close);
      await events.close();
      await Promise.all([bus.close(), store.close()]);
    });
    this.#closeAdmin?.();
    return inTime;
  }

  #own(job: Job): Job {
    this.#closers.push(() => job.close());
    return job;
  }

  #declareMetrics(): void {
    const { name, metrics, store } = this.context;
    const own = metrics.subsystem("replica");
    own
      .gauge({ name: "info", help: "Always 1: what this replica runs.", labels: ["component", "version"] })
      .set({ component: name, version: VERSION }, 1);
    const losses = own.counter({
      name: "store_resets_total",
      help: "Times that Redis was found emptied, restarted or failed over.",
    });
    store.onDataLoss(() => losses.inc());
  }

  #serveCommonApis(): void {
    const { context } = this;
    const rollCall = new RollCall(context, () => this.#describe());
    context.serveGrpc(ClusterServiceService, {
      listReplicas: {
        role: "viewer",
        async handle(request) {
          const { replicas, ...rest } = await rollCall.list();
          const { items, nextPageToken } = pageOf(replicas, request, ({ name }) => name);
          return { ...rest, replicas: items, nextPageToken };
        },
      },
    });
    context.serveGrpc(EventServiceService, {
      watchEvents: {
        role: "viewer",
        handle: (request, { signal }) => watchEvents(context.bus, request, signal),
      },
    });

    let wasReady = false;
    context.every("readiness", READINESS_POLL_MS, () => {
      const why = this.#health.notReady();
      if (wasReady === (why === undefined)) return;
      wasReady = !wasReady;
      this.#grpc.setServing(wasReady);
      rollCall.announce();
      context.log.info({ why }, wasReady ? "ready" : "not ready");
    });
  }

  #describe(): Replica {
    const { name, instanceId } = this.context;
    const why = this.#health.notReady();
    return {
      name: `services/${name}/replicas/${instanceId}`,
      service: name,
      instanceId,
      version: VERSION,
      grpcAddress: this.grpcAddress,
      state: why === undefined ? Replica_State.READY : Replica_State.NOT_READY,
      stateDetail: why ?? "",
      startTime: this.#startTime,
      ...this.#health.report(),
    };
  }
}

/** The port tells apart replicas on one host. */
function defaultInstanceId(grpcPort: number): string {
  return `${hostname()
    .toLowerCase()
    .replace(/[^a-z\d]/g, "-")
    .slice(0, 57)}-${grpcPort}`;
}
