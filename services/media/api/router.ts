import {
  EdgeBusServiceService,
  type ForwardRequest,
  type ForwardResponse,
} from "../../../lib/api/generated/mcxcast/bus/v1/edge.js";
import type { Bus, BusClient } from "../../../lib/platform/bus/bus.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Calls } from "../call/calls.js";
import type { Peers } from "../cluster/peers.js";
import type { SessionStore } from "../cluster/session-store.js";
import type { EdgeParts } from "../edge-parts.js";
import {
  type LocalMethod,
  type LocalMethods,
  METHODS,
  type Request,
  type Response,
} from "./local-methods.js";

/** Longer than the Redis write and key read that the other edge may need. */
const FORWARD_TIMEOUT_MS = 2500;

const CHANGES = /^(create|update|delete|move)/;

interface Codec<M extends LocalMethod> {
  requestSerialize(request: Request<M>): Buffer;
  requestDeserialize(bytes: Buffer): Request<M>;
  responseSerialize(response: Response<M>): Buffer;
  responseDeserialize(bytes: Buffer): Response<M>;
}

const CODECS: { readonly [M in LocalMethod]: Codec<M> } = METHODS;

interface Wiring {
  readonly edgeId: string;
  readonly bus: Bus;
  readonly calls: Calls;
  readonly records: SessionStore;
  readonly peers: Peers;
  readonly local: LocalMethods;
  readonly edge: Pick<EdgeParts, "clock" | "membership">;
}

/** Takes each request to the edge that it concerns, so that any replica answers for any session. */
export class Router {
  readonly edges: BusClient<typeof EdgeBusServiceService>;
  readonly #wiring: Wiring;

  constructor(wiring: Wiring) {
    this.#wiring = wiring;
    this.edges = wiring.bus.client(EdgeBusServiceService);
  }

  /** The edge that has a session, if any has. */
  async ownerOf(sessionId: string): Promise<string | undefined> {
    const { edgeId, calls, records, peers } = this.#wiring;
    if (calls.get(sessionId)) return edgeId;
    try {
      const owner = await records.ownerOf(sessionId);
      if (owner !== undefined || peers.settled) return owner;
    } catch (error) {
      // Listening reports must reach their edge while Redis is away.
      const holder = await this.#askEdges(sessionId);
      if (holder === undefined) throw error;
      return holder;
    }
    // Redis may have lost data that its owner has not yet written back.
    return this.#askEdges(sessionId);
  }

  async onSession<M extends LocalMethod>(
    sessionId: string,
    method: M,
    request: Request<M>,
  ): Promise<Response<M>> {
    const owner = await this.ownerOf(sessionId);
    if (owner === undefined) throw new MbmsError("SESSION_NOT_FOUND", `there is no sessions/${sessionId}`);
    return this.onEdge(owner, method, request);
  }

  async onEdge<M extends LocalMethod>(
    instance: string,
    method: M,
    request: Request<M>,
  ): Promise<Response<M>> {
    if (instance === this.#wiring.edgeId) return this.#wiring.local[method](request);
    const codec = CODECS[method];
    const forwarded = { method, request: codec.requestSerialize(request) };
    try {
      const { response } = await this.edges.forward(forwarded, { instance, timeoutMs: FORWARD_TIMEOUT_MS });
      return codec.responseDeserialize(response);
    } catch (error) {
      if (!(error instanceof MbmsError) || error.reason !== "SERVICE_UNAVAILABLE") throw error;
      throw new MbmsError("EDGE_UNAVAILABLE", `edges/${instance} does not answer; retry`, { cause: error });
    }
  }

  /** The other end of `onEdge`. */
  async serve({ method, request }: ForwardRequest): Promise<ForwardResponse> {
    if (!Object.hasOwn(this.#wiring.local, method)) {
      throw new MbmsError(
        "METHOD_UNSUPPORTED",
        `this edge's version has no method ${JSON.stringify(method)}`,
      );
    }
    // A change that waited in the socket through a freeze may have been given up, and undone elsewhere.
    const { edge, edgeId } = this.#wiring;
    edge.clock.now();
    if (edge.membership.fenced && CHANGES.test(method)) {
      throw new MbmsError("EDGE_UNAVAILABLE", `edges/${edgeId} has just started or woken; retry`);
    }
    return { response: await this.#run(method as LocalMethod, request) };
  }

  async #askEdges(sessionId: string): Promise<string | undefined> {
    const holders = await Promise.all(
      this.#wiring.peers.live().map(async ({ id: instance }) => {
        const answer = await this.edges
          .readSessions({ ids: [sessionId] }, { instance })
          .catch(() => undefined);
        return answer?.sessions.length ? [instance] : [];
      }),
    );
    return holders.flat()[0];
  }

  async #run<M extends LocalMethod>(method: M, request: Buffer): Promise<Buffer> {
    const codec = CODECS[method];
    return codec.responseSerialize(await this.#wiring.local[method](codec.requestDeserialize(request)));
  }
}
