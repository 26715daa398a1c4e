import { type ChannelCredentials, Client, credentials, Metadata, type ServiceError } from "@grpc/grpc-js";
import type { ClientTls } from "../config/fields.js";
import {
  type DeepPartial,
  type Definition,
  encodeRequest,
  type Method,
  type RequestOf,
  type ResponseOf,
} from "../rpc.js";
import { inClientSpan } from "../tracing.js";
import { fromStatus } from "./status.js";

export interface GrpcClientOptions {
  /** Sent as `authorization: Bearer TOKEN`. */
  readonly token?: string | undefined;
  /** Connects with TLS. `{}` trusts the system's authorities. */
  readonly tls?: ClientTls | undefined;
  /** The deadline of each call that is not a stream. Default: 10 s. */
  readonly timeoutMs?: number | undefined;
}

export interface GrpcCallOptions {
  readonly timeoutMs?: number | undefined;
  /** Cancels the call. A stream then simply ends; another call rejects. */
  readonly signal?: AbortSignal | undefined;
}

/** A method for each RPC. Fields left out of a request take their defaults. Failures are MbmsError. */
export type GrpcClient<D extends Definition> = {
  readonly [K in keyof D]: (
    request: DeepPartial<RequestOf<D[K]>>,
    options?: GrpcCallOptions,
  ) => D[K]["responseStream"] extends true
    ? AsyncGenerator<ResponseOf<D[K]>, void>
    : Promise<ResponseOf<D[K]>>;
} & { close(): void };

/** A client of one service at `address`, such as `127.0.0.1:7101`. It connects on the first call. */
export function connectGrpc<D extends Definition>(
  definition: D,
  address: string,
  { token, tls, timeoutMs: defaultTimeoutMs = 10_000 }: GrpcClientOptions = {},
): GrpcClient<D> {
  const client = new Client(address, channelCredentials(tls), {
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 500,
    "grpc.keepalive_time_ms": 30_000,
    "grpc.max_receive_message_length": 64 << 20,
    // A shared connection would pass an old failure, and its backoff, on to a new client.
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_channelz": 0,
    ...(tls?.servername && { "grpc.ssl_target_name_override": tls.servername }),
  });
  const asIs = (bytes: Buffer) => bytes;

  function metadata(headers: Readonly<Record<string, string>> = {}): Metadata {
    const sent = new Metadata();
    for (const [name, value] of Object.entries(headers)) sent.set(name, value);
    if (token) sent.set("authorization", `Bearer ${token}`);
    return sent;
  }

  function unary(method: Method, request: unknown, options: GrpcCallOptions = {}): Promise<unknown> {
    const { timeoutMs = defaultTimeoutMs, signal } = options;
    const send = (trace: Readonly<Record<string, string>>) =>
      new Promise((resolve, reject) => {
        signal?.throwIfAborted();
        const cancel = () => call.cancel();
        const call = client.makeUnaryRequest(
          method.path,
          asIs,
          (bytes) => method.responseDeserialize(bytes),
          encodeRequest(method, request),
          metadata(trace),
          { deadline: Date.now() + timeoutMs },
          (error, response) => {
            signal?.removeEventListener("abort", cancel);
            if (error) reject(fromStatus(error, address));
            else resolve(response);
          },
        );
        signal?.addEventListener("abort", cancel);
      });
    return inClientSpan("grpc", method.path, send);
  }

  async function* stream(method: Method, request: unknown, { timeoutMs, signal }: GrpcCallOptions = {}) {
    if (signal?.aborted) return;
    const call = client.makeServerStreamRequest(
      method.path,
      asIs,
      (bytes) => method.responseDeserialize(bytes),
      encodeRequest(method, request),
      metadata(),
      timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs },
    );
    // Cancelling raises an error after the loop has let go of the stream.
    call.on("error", () => {});
    const cancel = () => call.cancel();
    signal?.addEventListener("abort", cancel);
    try {
      yield* call as AsyncIterable<unknown>;
    } catch (error) {
      if (!signal?.aborted) throw fromStatus(error as ServiceError, address);
    } finally {
      signal?.removeEventListener("abort", cancel);
      cancel();
    }
  }

  const methods = Object.entries(definition).map(([key, method]) => [
    key,
    (request: unknown, options?: GrpcCallOptions) =>
      (method.responseStream ? stream : unary)(method, request, options),
  ]);
  return { ...Object.fromEntries(methods), close: () => client.close() } as GrpcClient<D>;
}

function channelCredentials(tls: ClientTls | undefined): ChannelCredentials {
  return tls ? credentials.createSsl(tls.ca, tls.key, tls.cert) : credentials.createInsecure();
}
