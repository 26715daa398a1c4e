import type { GrpcClientOptions } from "../../../lib/platform/grpc/client.js";
import { MbmsError, type ReasonKind, reasonKind } from "../../../lib/protocol/errors.js";

const LISTS: Readonly<Record<string, string>> = {
  BEARER_NOT_FOUND: "bearers",
  SESSION_NOT_FOUND: "sessions",
  MEMBER_NOT_FOUND: "sessions members SESSION",
  EDGE_NOT_FOUND: "edges",
  KEY_NOT_FOUND: "keys",
  USER_NOT_FOUND: "users",
  SUBSCRIPTION_NOT_FOUND: "subscriptions",
  POOL_NOT_FOUND: "subchannels pools",
  LEASE_NOT_FOUND: "subchannels",
};

const BY_KIND: Partial<Record<ReasonKind, string>> = {
  DENIED: "use a token or certificate with a higher role",
  EXISTS: "choose another ID, or change the one that exists",
  UNAVAILABLE: "`mcxcast status` shows what is down",
  TIMEOUT: "it may have taken effect; `mcxcast status` shows what is slow",
};

/** A service's refusal, with the next step where there is a usual one. */
export function withAdvice(error: MbmsError, { token }: GrpcClientOptions): MbmsError {
  const kind = reasonKind(error.reason);
  let advice = kind && BY_KIND[kind];
  if (LISTS[error.reason]) advice = `\`mcxcast ${LISTS[error.reason]}\` lists those that exist`;
  if (error.reason === "ETAG_CONFLICT") advice = "read it again, and repeat the change";
  if (kind === "UNAUTHENTICATED") {
    advice = token
      ? "check the token against the servers' grpc.tokens"
      : "give --token-file FILE, or set MCXCAST_CLIENT_TOKEN";
  }
  return advice ? new MbmsError(error.reason, `${error.message}; ${advice}`, { cause: error }) : error;
}

/** Why no replica of `service`, or of any service, took a call. */
export function adviseUnreachable(
  service: string | undefined,
  failures: readonly MbmsError[],
  { tls }: GrpcClientOptions,
): MbmsError {
  // A refused connection says least, so any other failure is the one to show.
  const failure = failures.find(({ message }) => !message.includes("ECONNREFUSED")) ?? failures[0];
  if (!failure) {
    const message = service
      ? `no ${service} service is running; start one with \`mcxcast serve ${service}\``
      : "that address is a gRPC server, but not one of mcxcast; check --address";
    return new MbmsError("SERVICE_UNAVAILABLE", message);
  }
  const [address] = failure.message.split(": ");
  const [cause, advice] = diagnose(failure, tls !== undefined);
  const fallback = service
    ? "`mcxcast replicas` shows where each service says it is (grpc.advertiseHost)"
    : "give the address of any service with --address or MCXCAST_CLIENT_ADDRESS, or try `mcxcast dev`";
  const what = service ? `the ${service} service` : "mcxcast";
  return new MbmsError(
    failure.reason,
    `cannot reach ${what} at ${address}: ${cause}; ${advice ?? fallback}`,
    { cause: failure },
  );
}

function diagnose({ reason, message }: MbmsError, usesTls: boolean): [cause: string, advice?: string] {
  const detail =
    /Last error: (?:Error: )?([^\n]*)/.exec(message)?.[1] ?? message.slice(message.indexOf(": ") + 2);
  if (reason === "CALL_TIMEOUT")
    return ["no answer in time", "a change may still have taken effect; --call-timeout waits longer"];
  if (message.includes("ECONNREFUSED")) return ["nothing listens there"];
  if (/Name resolution|ENOTFOUND/.test(message)) return ["the name does not resolve"];
  if (/EHOSTUNREACH|ENETUNREACH/.test(message)) return ["there is no route to it"];
  if (/altnames|does not match/.test(message))
    return ["its certificate is for another name", "give that name with --server-name"];
  if (/self.signed|unable to (verify|get)/.test(message))
    return ["its certificate is not trusted", "give its authority with --ca-file"];
  if (/wrong version number|packet length too long/.test(message))
    return ["it does not speak TLS", "leave out the TLS options"];
  if (usesTls)
    return [detail, "if it wants a client certificate, give --client-cert-file and --client-key-file"];
  return [detail, "check that this is its gRPC port, and if it serves TLS give --tls or --ca-file"];
}
