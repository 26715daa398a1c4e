import { once } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import {
  type handleServerStreamingCall,
  type handleUnaryCall,
  Server,
  ServerCredentials,
  setLogger,
} from "@grpc/grpc-js";
import { HealthImplementation } from "grpc-health-check";
import { formatSocketAddress, type SocketAddress } from "../../protocol/address.js";
import { MbmsError, messageOf } from "../../protocol/errors.js";
import type { SharedSettings } from "../config/shared.js";
import { withDeadline } from "../deadline.js";
import type { Logger } from "../log.js";
import type { Metrics } from "../metrics.js";
import { type Definition, type Method, serviceNameOf } from "../rpc.js";
import { Gate } from "./gate.js";
import type { GrpcCall, GrpcHandlers } from "./handlers.js";
import { addReflection } from "./reflection.js";
import type { Role } from "./roles.js";

interface AnyHandler {
  readonly role: Role;
  readonly handle: (request: unknown, call: GrpcCall) => unknown;
}

const OPTIONS = {
  "grpc.max_receive_message_length": 4 << 20,
  "grpc.max_concurrent_streams": 1024,
  // Finds watchers that have vanished.
  "grpc.keepalive_time_ms": 30_000,
  "grpc.keepalive_timeout_ms": 20_000,
  "grpc.enable_channelz": 0,
};

/** The public API of one replica, with health and reflection. */
export class GrpcServer {
  /** The role that each RPC needs, by its path. */
  readonly roles: Record<string, Role> = {};
  readonly #settings: SharedSettings["grpc"];
  readonly #server = new Server(OPTIONS);
  readonly #health = new HealthImplementation({ "": "NOT_SERVING" });
  readonly #gate: Gate;
  readonly #services: string[] = [];
  readonly #streams = new Set<AbortController>();
  #serving = false;
  #closing = false;

  constructor(settings: SharedSettings["grpc"], log: Logger, metrics: Metrics) {
    this.#settings = settings;
    this.#gate = new Gate(settings, log, metrics);
    this.#health.addToServer(this.#server);
    setLogger({ error: (...words: unknown[]) => log.debug({ detail: words.join(" ") }, "grpc-js") });
  }

  add<D extends Definition>(definition: D, handlers: GrpcHandlers<D>): void {
    for (const [key, method] of Object.entries(definition)) {
      const handler = handlers[key] as AnyHandler;
      this.roles[method.path] = handler.role;
      // Bytes pass as they are: nothing is parsed for a stranger, and a failure to encode is ours to report.
      const asIs = (bytes: Buffer) => bytes;
      const serve = method.responseStream ? this.#stream(method, handler) : this.#unary(method, handler);
      this.#server.register(method.path, serve, asIs, asIs, method.responseStream ? "serverStream" : "unary");
    }
    this.#services.push(serviceNameOf(definition));
    this.#health.setStatus(serviceNameOf(definition), this.#serving ? "SERVING" : "NOT_SERVING");
  }

  async listen(address: SocketAddress): Promise<void> {
    addReflection(this.#server, this.#services, this.#gate);
    const { tls } = this.#settings;
    const credentials = tls
      ? ServerCredentials.createSsl(
          tls.clientCa ?? null,
          [{ cert_chain: tls.cert, private_key: tls.key }],
          tls.clientCa !== undefined,
        )
      : ServerCredentials.createInsecure();
    const where = formatSocketAddress(address);
    const error = await new Promise((resolve) => this.#server.bindAsync(where, credentials, resolve));
    if (error) {
      const why = /errors: \[(.*)\]/.exec(messageOf(error))?.[1] ?? messageOf(error);
      throw new MbmsError("LISTEN_FAILED", `cannot listen on ${where} (grpc.port): ${why}`);
    }
  }

  /** What the health service answers. */
  setServing(serving: boolean): void {
    if (serving === this.#serving) return;
    this.#serving = serving;
    for (const name of ["", ...this.#services])
      this.#health.setStatus(name, serving ? "SERVING" : "NOT_SERVING");
  }

  /** Ends streams, and gives other calls in progress `graceMs` to finish. */
  async close(graceMs: number): Promise<void> {
    this.#closing = true;
    for (const stream of this.#streams) stream.abort();
    const finished = new Promise((resolve) => this.#server.tryShutdown(resolve));
    await withDeadline(finished, graceMs, () => new Error("late")).catch(() => this.#server.forceShutdown());
  }

  #unary(method: Method, handler: AnyHandler): handleUnaryCall<Buffer, Buffer> {
    return (call, respond) => {
      const cancelled = new AbortController();
      let bytes: Buffer | undefined;
      // grpc-js also says "cancelled" of a call that ended well.
      call.once("cancelled", () => bytes ?? cancelled.abort());
      void this.#gate
        .pass(call, method, handler.role, async (request, caller) => {
          if (handler.role !== "viewer") await refuseIfAbandoned(cancelled.signal);
          const response = await handler.handle(request, { caller, signal: cancelled.signal });
          bytes = method.responseSerialize(response);
          return response;
        })
        .then((failure) => respond(failure ?? null, bytes));
    };
  }

  #stream(method: Method, handler: AnyHandler): handleServerStreamingCall<Buffer, Buffer> {
    return (call) => {
      const ended = new AbortController();
      const { signal } = ended;
      this.#streams.add(ended);
      call.once("cancelled", () => ended.abort());
      void this.#gate
        .pass(call, method, handler.role, async (request, caller) => {
          try {
            for await (const response of handler.handle(request, {
              caller,
              signal,
            }) as AsyncIterable<unknown>) {
              if (signal.aborted) break;
              if (!call.write(method.responseSerialize(response))) await once(call, "drain", { signal });
            }
          } catch (error) {
            if (!signal.aborted) throw error;
          }
          if (this.#closing) throw new MbmsError("SERVICE_UNAVAILABLE", "this replica is stopping");
        })
        .then((failure) => {
          this.#streams.delete(ended);
          if (failure) call.emit("error", failure);
          else call.end();
        });
    };
  }
}

/**
 * A request that waited in the socket through a freeze is followed there by its cancellation. Its caller has
 * moved on, and may have undone elsewhere what it asks for. HTTP/2 reports that one turn after reading it.
 */
async function refuseIfAbandoned(signal: AbortSignal): Promise<void> {
  await nextTurn();
  if (signal.aborted)
    throw new MbmsError("REQUEST_TIMEOUT", "the caller gave up before the request was read");
}
