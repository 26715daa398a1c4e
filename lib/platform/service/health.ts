import type { Replica, Replica_Dependency } from "../../api/generated/mcxcast/v1/cluster.js";
import type { Dependency } from "../dependency.js";
import type { Metrics } from "../metrics.js";
import type { ServiceProblem } from "./context.js";

/**
 * Readiness, dependencies and problems. A replica that has once had NATS and Redis stays ready without them:
 * all replicas lose them together, and a clear error from any serves callers better than no replica at all.
 */
export class Health {
  phase: "starting" | "running" | "stopping" = "starting";
  readonly checks: (() => string | undefined)[] = [];
  readonly problems: (() => readonly ServiceProblem[])[] = [];
  readonly dependencies: (() => Replica_Dependency)[] = [];

  constructor(metrics: Metrics) {
    const own = metrics.subsystem("replica");
    own.gaugeFrom({ name: "ready", help: "1 while /readyz passes." }, () =>
      Number(this.notReady() === undefined),
    );
    own.gaugeFrom(
      {
        name: "dependency_up",
        help: "1 while this replica is connected to the dependency.",
        labels: ["dependency"],
      },
      () =>
        this.report().dependencies.map(({ name, connected }) => [{ dependency: name }, Number(connected)]),
    );
    own.gaugeFrom(
      {
        name: "problems",
        help: "Problems that need an operator; `mcxcast status` explains them.",
        labels: ["reason"],
      },
      () => this.report().problems.map(({ reason }) => [{ reason }, 1]),
    );
  }

  /** Adds a server that must have been reached once before the replica is ready. */
  require(name: string, dependency: Dependency): void {
    let reached = false;
    dependency.onReconnect(() => (reached = true));
    this.checks.push(() => (reached ? undefined : `waiting for ${name}: ${dependency.failure}`));
    this.dependencies.push(() => ({ name, connected: dependency.connected, detail: dependency.failure }));
  }

  /** Why the replica is not ready, if it is not. */
  notReady(): string | undefined {
    if (this.phase !== "running") return this.phase;
    return this.checks.map((check) => check()).find((why) => why !== undefined);
  }

  report(): Pick<Replica, "dependencies" | "problems"> {
    return {
      dependencies: this.dependencies.map((read) => read()),
      problems: this.problems.flatMap((list) => list()).slice(0, 100),
    };
  }
}
