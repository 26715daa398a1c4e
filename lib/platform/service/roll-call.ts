import { Empty } from "../../api/generated/google/protobuf/empty.js";
import { type ListReplicasResponse, Replica, Replica_State } from "../../api/generated/mcxcast/v1/cluster.js";
import { pause } from "../backoff.js";
import type { ServiceContext } from "./context.js";

const PING = { name: "replica-ping", codec: Empty } as const;
const PRESENT = { name: "replica-present", codec: Replica } as const;
const LEAVING = { name: "replica-leaving", codec: Replica } as const;

const ANNOUNCE_MS = 5000;
const MIN_WAIT_MS = 20;
const MAX_WAIT_MS = 1000;
/** How long a replica that vanished without a goodbye is shown as silent. */
const FORGET_MS = 60_000;
const MAX_REPLICAS = 4096;

interface Sighting {
  readonly replica: Replica;
  readonly heardMs: number;
  /** It has missed a whole ping since, so later pings do not wait for it. */
  missed: boolean;
}

/** Finds the other replicas over NATS, and remembers them for when NATS is away. */
export class RollCall {
  readonly #context: ServiceContext<unknown>;
  readonly #describe: () => Replica;
  readonly #seen = new Map<string, Sighting>();
  #connectedMs = 0;
  #left = false;

  constructor(context: ServiceContext<unknown>, describe: () => Replica) {
    this.#context = context;
    this.#describe = describe;
    const { bus } = context;
    bus.subscribe(PING, () => this.announce());
    bus.subscribe(LEAVING, ({ name }) => this.#seen.delete(name));
    bus.subscribe(PRESENT, (replica) => {
      if (this.#seen.size >= MAX_REPLICAS && !this.#seen.has(replica.name)) return;
      this.#seen.set(replica.name, { replica, heardMs: performance.now(), missed: false });
    });
    bus.onReconnect(() => {
      this.#connectedMs = performance.now();
      bus.publish(PING, {});
    });
    context.every("roll-call", ANNOUNCE_MS, () => {
      this.announce();
      this.#forget();
    });
    context.onStop(() => {
      this.#left = true;
      bus.publish(LEAVING, describe());
    });
  }

  announce(): void {
    if (!this.#left) this.#context.bus.publish(PRESENT, this.#describe());
  }

  /** Pings, and waits until all that are expected have answered. */
  async list(): Promise<Omit<ListReplicasResponse, "nextPageToken">> {
    const { bus } = this.#context;
    const askedMs = performance.now();
    const unanswered = () => [...this.#seen.values()].filter(({ heardMs }) => heardMs < askedMs);
    bus.publish(PING, {});
    do await pause(MIN_WAIT_MS);
    while (
      bus.connected &&
      unanswered().some(({ missed }) => !missed) &&
      performance.now() - askedMs < MAX_WAIT_MS
    );
    if (bus.connected) for (const sighting of unanswered()) sighting.missed = true;

    const own = this.#describe();
    const state = bus.connected ? Replica_State.SILENT : Replica_State.UNKNOWN;
    const stateDetail = bus.connected ? "did not answer over NATS" : `${own.name} has no connection to NATS`;
    const others = [...this.#seen.values()]
      .filter(({ replica }) => replica.name !== own.name)
      .map(({ replica, heardMs }) =>
        heardMs >= askedMs ? replica : { ...replica, state, stateDetail, dependencies: [], problems: [] },
      );
    return { replicas: [own, ...others], answeredBy: own.name, partial: !bus.connected };
  }

  #forget(): void {
    if (!this.#context.bus.connected) return;
    for (const [name, { heardMs }] of this.#seen) {
      if (performance.now() - Math.max(heardMs, this.#connectedMs) > FORGET_MS) this.#seen.delete(name);
    }
  }
}
