import type { Reason } from "../../protocol/errors.js";
import type { Bus } from "../bus/bus.js";
import type { EventLog } from "../bus/event-log.js";
import type { SharedSettings } from "../config/shared.js";
import type { GrpcHandlers } from "../grpc/handlers.js";
import type { Job } from "../job.js";
import type { Logger } from "../log.js";
import type { Metrics } from "../metrics.js";
import type { Definition } from "../rpc.js";
import type { Store } from "../store/store.js";
import type { ServiceName } from "./names.js";

/** Something that needs an operator, for as long as it is reported. */
export interface ServiceProblem {
  readonly reason: Reason;
  readonly message: string;
}

/** What a service's `start` is given. NATS and Redis may be away at that time, and at any other. */
export interface ServiceContext<S> {
  readonly name: ServiceName;
  /** A resource ID that stays the same when this replica restarts. */
  readonly instanceId: string;
  /** New at each start. */
  readonly bootId: string;
  readonly settings: S;
  readonly shared: SharedSettings;
  readonly log: Logger;
  readonly metrics: Metrics;
  readonly bus: Bus;
  readonly events: EventLog;
  readonly store: Store;

  serveGrpc<D extends Definition>(definition: D, handlers: GrpcHandlers<D>): void;
  /** Starts a periodic job, which stops with the service. */
  every(name: string, intervalMs: number, run: () => Promise<void> | void): Job;
  /** `check` says why the service is not ready, or nothing if it is. */
  readyWhen(check: () => string | undefined): void;
  reportProblems(list: () => readonly ServiceProblem[]): void;
  /** Shows the health of a peer beside that of NATS and Redis. */
  reportDependency(name: string, connected: () => boolean): void;
  /** Runs first at shutdown, while calls are still served. `signal` aborts after `timeoutMs`. */
  onDrain(drain: (signal: AbortSignal) => Promise<void>, timeoutMs: number): void;
  /** Runs once intake has stopped and before NATS and Redis close; the last added runs first. */
  onStop(close: () => Promise<void> | void): void;
}
