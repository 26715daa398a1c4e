import { type ServerUnaryCall, type StatusObject, status } from "@grpc/grpc-js";
import { MbmsError } from "../../protocol/errors.js";
import type { SharedSettings } from "../config/shared.js";
import type { Logger } from "../log.js";
import { type Counter, type Histogram, LATENCY_BUCKETS, type Metrics } from "../metrics.js";
import { type Method, methodNameOf } from "../rpc.js";
import { inServerSpan } from "../tracing.js";
import { authenticator, type Credentials } from "./authentication.js";
import type { Caller } from "./handlers.js";
import { includesRole, type Role } from "./roles.js";
import { toStatus } from "./status.js";

type Incoming = Credentials & Pick<ServerUnaryCall<Buffer, unknown>, "request" | "getPeer">;

const MAX_CALLS_IN_PROGRESS = 4096;

/** What every call passes through: authentication, its role, a span, metrics and the audit log. */
export class Gate {
  readonly authenticate: (call: Credentials) => Caller;
  readonly #log: Logger;
  readonly #audit: Logger;
  readonly #calls: Counter<"method" | "code">;
  readonly #seconds: Histogram<"method">;
  #inProgress = 0;

  constructor(settings: SharedSettings["grpc"], log: Logger, metrics: Metrics) {
    this.authenticate = authenticator(settings);
    this.#log = log;
    this.#audit = log.child({ audit: true }, { level: "info" });
    const own = metrics.subsystem("grpc");
    this.#calls = own.counter({
      name: "requests_total",
      help: "API calls that ended, by status code.",
      labels: ["method", "code"],
    });
    this.#seconds = own.histogram({
      name: "request_duration_seconds",
      help: "How long API calls took, streams left out.",
      labels: ["method"],
      buckets: LATENCY_BUCKETS,
    });
  }

  /** Runs a call if its caller may make it. Returns the failure, if any; never rejects. */
  async pass(
    call: Incoming,
    method: Method,
    role: Role,
    run: (request: unknown, caller: Caller) => Promise<unknown>,
  ): Promise<StatusObject | undefined> {
    const name = methodNameOf(method);
    const startMs = performance.now();
    const peer = call.getPeer();
    let caller: Caller | undefined;
    let resource: string | undefined;
    let error: MbmsError | undefined;
    this.#inProgress++;
    try {
      const known = this.authenticate(call);
      caller = known;
      if (!includesRole(known.role, role)) {
        throw new MbmsError(
          "ROLE_DENIED",
          `${name} needs the role ${role}, and ${known.name} is a ${known.role}`,
        );
      }
      if (this.#inProgress > MAX_CALLS_IN_PROGRESS) {
        throw new MbmsError("SERVICE_UNAVAILABLE", "this replica has too many calls in progress");
      }
      const request = decodeRequest(method, call.request);
      resource = resourceOf(request);
      const header = (key: string) => call.metadata.get(key)[0]?.toString();
      const response = await inServerSpan("grpc", method.path, header, () => run(request, known));
      resource = nameOf(response) ?? resource;
    } catch (err) {
      if (!(err instanceof MbmsError)) this.#log.error({ method: name, err }, "call failed");
      error =
        err instanceof MbmsError
          ? err
          : new MbmsError("INTERNAL_FAILED", `${name} failed; see the service's log`);
    }
    this.#inProgress--;

    const failure = error && toStatus(error);
    this.#calls.inc({ method: name, code: status[failure?.code ?? status.OK] });
    if (!method.responseStream) this.#seconds.observe({ method: name }, (performance.now() - startMs) / 1000);
    if (role !== "viewer") {
      // Of the request, only the resource's name: the rest may hold keys.
      const result = error?.reason ?? "OK";
      this.#audit.info(
        { method: name, caller: caller?.name, role: caller?.role, peer, resource, result },
        "audit",
      );
    }
    return failure;
  }
}

function decodeRequest(method: Method, bytes: Buffer): unknown {
  try {
    return method.requestDeserialize(bytes);
  } catch {
    throw new MbmsError("REQUEST_MALFORMED", `the request is not a ${methodNameOf(method)}Request`);
  }
}

function nameOf(message: unknown, field = "name"): string | undefined {
  const value: unknown =
    typeof message === "object" && message !== null ? Reflect.get(message, field) : undefined;
  return typeof value === "string" && value !== "" ? value.slice(0, 200) : undefined;
}

/** A request names its resource, carries it, or names its parent. */
function resourceOf(request: unknown): string | undefined {
  const carried = Object.values(request as object).map((field) => nameOf(field));
  return nameOf(request) ?? carried.find(Boolean) ?? nameOf(request, "parent");
}
