import type { Definition, Method, RequestOf, ResponseOf } from "../rpc.js";
import type { Role } from "./roles.js";

export type { Role };

export interface Caller {
  /** The token's name, the certificate's common name, or `anonymous` where there is no authentication. */
  readonly name: string;
  readonly role: Role;
}

export interface GrpcCall {
  readonly caller: Caller;
  /** Aborts when the client cancels or its deadline passes; for a stream, also when the service stops. */
  readonly signal: AbortSignal;
}

export interface GrpcHandler<M extends Method> {
  /** The least role that may call it. Calls that need more than `viewer` are audited. */
  readonly role: Role;
  readonly handle: (
    request: RequestOf<M>,
    call: GrpcCall,
  ) => M["responseStream"] extends true
    ? AsyncIterable<ResponseOf<M>>
    : Promise<ResponseOf<M>> | ResponseOf<M>;
}

export type GrpcHandlers<D extends Definition> = { readonly [K in keyof D]: GrpcHandler<D[K]> };
