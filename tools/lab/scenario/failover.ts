import {
  connectGrpc,
  type GrpcCallOptions,
  type GrpcClient,
  type GrpcClientOptions,
} from "../../../lib/platform/grpc/client.js";
import type { Definition } from "../../../lib/platform/rpc.js";
import { isOutage } from "../handset/report-queue.js";

type Call = (request: unknown, options?: GrpcCallOptions) => Promise<unknown>;

/** With another replica to turn to, a frozen one is not worth the usual wait. */
const REPLICA_TIMEOUT_MS = 3000;

/** A client that keeps to one replica until it fails, then tries the others. Streams take them in turn. */
export function connectToAny<D extends Definition>(
  definition: D,
  addresses: readonly string[],
  options?: GrpcClientOptions,
): GrpcClient<D> {
  const timeoutMs = addresses.length > 1 ? REPLICA_TIMEOUT_MS : undefined;
  const clients = addresses.map((address) => connectGrpc(definition, address, { timeoutMs, ...options }));
  const on = (replica: number, key: string): Call => clients[replica % clients.length]?.[key] as Call;
  let current = 0;
  let streams = 0;

  async function unary(key: string, ...args: Parameters<Call>): Promise<unknown> {
    for (let replica = current, left = clients.length - 1; ; replica++, left--) {
      try {
        const response = await on(replica, key)(...args);
        current = replica % clients.length;
        return response;
      } catch (error) {
        if (left === 0 || !isOutage(error)) throw error;
      }
    }
  }

  const methods = Object.entries(definition).map(([key, method]): [string, Call] => [
    key,
    (...args) => (method.responseStream ? on(streams++, key)(...args) : unary(key, ...args)),
  ]);
  const close = (): void => clients.forEach((client) => client.close());
  return { ...Object.fromEntries(methods), close } as GrpcClient<D>;
}
