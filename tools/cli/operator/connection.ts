import { type Replica, Replica_State } from "../../../lib/api/generated/mcxcast/v1/cluster.js";
import {
  connectGrpc,
  type GrpcCallOptions,
  type GrpcClient,
  type GrpcClientOptions,
} from "../../../lib/platform/grpc/client.js";
import { type Definition, serviceNameOf } from "../../../lib/platform/rpc.js";
import { SERVED_BY } from "../../../lib/platform/service/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { adviseUnreachable, withAdvice } from "./advice.js";
import { API } from "./services.js";

export interface Target extends GrpcClientOptions {
  /** Where to start. Any one service will do. */
  readonly addresses: readonly string[];
}

type Call = (request: unknown, options?: GrpcCallOptions) => unknown;
type Methods = Readonly<Record<string, Call>> & { close(): void };

/** Replicas in the order in which they are worth trying. */
const STATE_ORDER: readonly Replica_State[] = [
  Replica_State.READY,
  Replica_State.UNKNOWN,
  Replica_State.NOT_READY,
  Replica_State.SILENT,
];

/**
 * Reaches every service of a cluster from one address. A call goes first to where it last worked, then to the
 * addresses given, and only then to the replicas that those list, so that one port-forward is enough for the
 * service behind it. Replicas are remembered, so a long watch outlives the one that it started with.
 */
export class Connection {
  readonly #target: Target;
  readonly #clients = new Map<string, Methods>();
  readonly #lastGood = new Map<string, string>();
  #replicas: readonly Replica[] = [];

  constructor(target: Target) {
    this.#target = target;
  }

  client<D extends Definition>(definition: D): Omit<GrpcClient<D>, "close"> {
    const methods = Object.entries(definition).map(([key, { responseStream }]): [string, Call] => [
      key,
      (request, options) => {
        const start = (client: Methods): unknown => client[key]?.(request, options);
        return responseStream ? this.#stream(definition, start) : this.#route(definition, start);
      },
    ]);
    return Object.fromEntries(methods) as unknown as GrpcClient<D>;
  }

  async listReplicas(): Promise<readonly Replica[]> {
    const cluster = this.client(API.ClusterService);
    this.#replicas = await allPages(
      (page) => cluster.listReplicas(page),
      ({ replicas }) => replicas,
    );
    return this.#replicas;
  }

  close(): void {
    for (const client of this.#clients.values()) client.close();
    this.#clients.clear();
  }

  /** A stream moves to another replica only until its first response. */
  async *#stream(definition: Definition, start: (client: Methods) => unknown): AsyncGenerator<unknown> {
    const { stream, first } = await this.#route(definition, async (client) => {
      const opened = start(client) as AsyncGenerator<unknown>;
      return { stream: opened, first: await opened.next() };
    });
    try {
      if (!first.done) yield first.value;
      yield* stream;
    } finally {
      await stream.return(undefined);
    }
  }

  async #route<T>(definition: Definition, attempt: (client: Methods) => T | Promise<T>): Promise<T> {
    const service = serviceNameOf(definition);
    const tried = new Set<string>();
    const failures: MbmsError[] = [];
    for await (const address of this.#candidates(service, failures)) {
      if (tried.has(address)) continue;
      tried.add(address);
      try {
        const result = await attempt(this.#clientAt(definition, address));
        this.#lastGood.set(service, address);
        return result;
      } catch (error) {
        if (!(error instanceof MbmsError)) throw error;
        if (error.reason === "METHOD_UNSUPPORTED") continue;
        // Only gRPC's own failures name the address. A refusal by the service would be the same at every replica.
        const isTransport = error.message.startsWith(`${address}: `);
        if (!isTransport || error.reason === "MESSAGE_TOO_LARGE") throw withAdvice(error, this.#target);
        failures.push(error);
      }
    }
    // Of the addresses given, those that failed may belong to any service, or to none.
    const owner = SERVED_BY[service];
    const own = this.#replicas.filter((replica) => replica.service === owner);
    const isOwn = ({ message }: MbmsError): boolean =>
      own.some(({ grpcAddress }) => message.startsWith(`${grpcAddress}: `));
    throw adviseUnreachable(owner, owner ? failures.filter(isOwn) : failures, this.#target);
  }

  async *#candidates(service: string, failures: readonly MbmsError[]): AsyncGenerator<string> {
    const owner = SERVED_BY[service];
    const known = (): string[] =>
      STATE_ORDER.flatMap((state) =>
        this.#replicas.filter((replica) => replica.state === state && (!owner || replica.service === owner)),
      ).map(({ grpcAddress }) => grpcAddress);
    const lastGood = this.#lastGood.get(service);
    if (lastGood) yield lastGood;
    if (this.#replicas.length === 0) {
      yield* this.#target.addresses;
      if (owner && failures.length === this.#target.addresses.length)
        throw adviseUnreachable(undefined, failures, this.#target);
    }
    if (owner) await this.listReplicas();
    yield* known();
    yield* this.#target.addresses.filter(
      (address) => !owner || !this.#replicas.some(({ grpcAddress }) => grpcAddress === address),
    );
  }

  #clientAt(definition: Definition, address: string): Methods {
    const key = `${serviceNameOf(definition)} ${address}`;
    const client = this.#clients.get(key) ?? (connectGrpc(definition, address, this.#target) as Methods);
    this.#clients.set(key, client);
    return client;
  }
}

const PAGE_SIZE = 500;

/** Every item of a list, across its pages. */
export async function allPages<Page extends { nextPageToken: string }, Item>(
  read: (page: { pageSize: number; pageToken: string }) => Promise<Page>,
  itemsOf: (page: Page) => readonly Item[],
): Promise<Item[]> {
  const items: Item[] = [];
  let pageToken = "";
  do {
    const page = await read({ pageSize: PAGE_SIZE, pageToken });
    items.push(...itemsOf(page));
    pageToken = page.nextPageToken;
  } while (pageToken);
  return items;
}
