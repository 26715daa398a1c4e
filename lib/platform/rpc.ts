// The shapes of ts-proto's output, which type both gRPC and the bus.
import type { DeepPartial } from "../api/generated/mcxcast/v1/common.js";

export type { DeepPartial };

/** A generated message type. */
export interface Codec<T> {
  encode(message: T): { finish(): Uint8Array };
  decode(bytes: Uint8Array): T;
}

/** One RPC of a generated `...Service` constant. */
export interface Method<Request = unknown, Response = unknown> {
  readonly path: string;
  readonly requestStream: false;
  readonly responseStream: boolean;
  readonly requestType: { fromPartial(partial: never): Request };
  requestSerialize(request: Request): Buffer;
  requestDeserialize(bytes: Buffer): Request;
  responseSerialize(response: Response): Buffer;
  responseDeserialize(bytes: Buffer): Response;
}

export type Definition = Readonly<Record<string, Method>>;
export type RequestOf<M extends Method> = ReturnType<M["requestDeserialize"]>;
export type ResponseOf<M extends Method> = ReturnType<M["responseDeserialize"]>;

/** Encodes a request of which some fields may be left out. */
export function encodeRequest(method: Method, partial: unknown): Buffer {
  return method.requestSerialize(method.requestType.fromPartial(partial as never));
}

/** The full name of a service, such as `mcxcast.v1.BearerService`. */
export function serviceNameOf(definition: Definition): string {
  return Object.values(definition)[0]?.path.split("/")[1] ?? "";
}

/** The name of an RPC without its service, such as `GetBearer`. */
export function methodNameOf({ path }: Method): string {
  return path.slice(path.lastIndexOf("/") + 1);
}
