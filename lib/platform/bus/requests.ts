// Request and reply. The body is the protobuf message, or with the reason header an error's text.
import { ErrorCode, headers, type Msg, NatsError } from "nats";
import { MbmsError, messageOf, type Reason } from "../../protocol/errors.js";
import { withDeadline } from "../deadline.js";
import type { Logger } from "../log.js";
import { encodeRequest, type Method, methodNameOf } from "../rpc.js";
import { inClientSpan, inServerSpan } from "../tracing.js";
import type { Link } from "./link.js";

const REASON = "Mcxcast-Reason";
const TIMEOUT = "Mcxcast-Timeout-Ms";
const DEFAULT_TIMEOUT_MS = 1000;
const MAX_TIMEOUT_MS = 600_000;

export interface BusCallOptions {
  readonly timeoutMs?: number | undefined;
  /** Asks this replica, not any. */
  readonly instance?: string | undefined;
}

export interface BusCall {
  /** Aborts when the caller has stopped waiting. */
  readonly signal: AbortSignal;
}

export type Handler = (request: unknown, call: BusCall) => unknown;

/** `mcxcast.rpc.BearerBusService.ReadBearers`, with one more token for a single replica. */
export function subjectOf(link: Link, method: Method, instance?: string): string {
  const name = method.path.slice(method.path.lastIndexOf(".") + 1).replace("/", ".");
  const subject = `${link.settings.prefix}.rpc.${name}`;
  if (instance === undefined) return subject;
  if (!/^[\w-]{1,128}$/.test(instance)) {
    throw new MbmsError("NAME_INVALID", `${JSON.stringify(instance.slice(0, 80))} is not a replica's ID`);
  }
  return `${subject}.${instance}`;
}

export function call(
  link: Link,
  method: Method,
  request: unknown,
  options: BusCallOptions,
): Promise<unknown> {
  const { timeoutMs = DEFAULT_TIMEOUT_MS, instance } = options;
  const what = methodNameOf(method) + (instance === undefined ? "" : ` on ${instance}`);
  return inClientSpan("nats", method.path, async (trace) => {
    const sent = headers();
    for (const [name, value] of Object.entries(trace)) sent.set(name, value);
    sent.set(TIMEOUT, String(Math.ceil(timeoutMs)));
    // The client's own timeout only clears its table: ours allows for a stall of this process.
    const replied = link
      .current()
      .request(subjectOf(link, method, instance), encodeRequest(method, request), {
        headers: sent,
        timeout: timeoutMs + 30_000,
      })
      .catch((error: unknown) => Promise.reject(explain(error, what)));
    const late = () => new MbmsError("BUS_TIMEOUT", `${what} got no answer over NATS in ${timeoutMs} ms`);
    const reply = await withDeadline(replied, timeoutMs, late);
    const reason = reply.headers?.get(REASON);
    if (reason) throw new MbmsError(reason as Reason, reply.string());
    return decodeBody(reply, (bytes) => method.responseDeserialize(bytes));
  });
}

/** Answers one request, and returns `OK` or the reason that it failed with. Never rejects. */
export async function answer(message: Msg, method: Method, handler: Handler, log: Logger): Promise<string> {
  const abandoned = new AbortController();
  const timeoutMs = Math.min(Number(message.headers?.get(TIMEOUT)) || DEFAULT_TIMEOUT_MS, MAX_TIMEOUT_MS);
  const timer = setTimeout(() => abandoned.abort(), timeoutMs);
  try {
    await inServerSpan(
      "nats",
      method.path,
      (name) => message.headers?.get(name),
      async () => {
        const request = decodeBody(message, (bytes) => method.requestDeserialize(bytes));
        // The controller makes its signal, which is costly, only for a handler that reads it.
        message.respond(method.responseSerialize(await handler(request, abandoned)));
      },
    );
    return "OK";
  } catch (err) {
    const name = methodNameOf(method);
    const known = err instanceof NatsError ? explain(err, `the answer to ${name}`) : err;
    if (known instanceof MbmsError) return refuse(message, known);
    log.error({ method: name, err }, "request failed");
    return refuse(message, new MbmsError("INTERNAL_FAILED", `${name} failed; see the service's log`));
  } finally {
    clearTimeout(timer);
  }
}

export function refuse(message: Msg, error: MbmsError): Reason {
  const sent = headers();
  sent.set(REASON, error.reason);
  try {
    message.respond(Buffer.from(error.message), { headers: sent });
  } catch {
    // The connection has closed, and the caller's deadline will tell it.
  }
  return error.reason;
}

/** Copies the bytes: `bytes` fields are slices, and would pin the socket's whole buffer. */
export function decodeBody<T>({ data, subject }: Msg, decode: (bytes: Buffer) => T): T {
  try {
    return decode(Buffer.from(data));
  } catch {
    throw new MbmsError("MESSAGE_MALFORMED", `a message on ${subject} is not the protobuf expected`);
  }
}

function explain(error: unknown, what: string): MbmsError {
  const code = error instanceof NatsError ? (error.code as ErrorCode) : undefined;
  if (code === ErrorCode.NoResponders) {
    return new MbmsError("SERVICE_UNAVAILABLE", `no running service answers ${what}`);
  }
  if (code === ErrorCode.MaxPayloadExceeded) {
    return new MbmsError("MESSAGE_TOO_LARGE", `${what} exceeds the NATS server's max_payload`);
  }
  // The client reports a connection that closed under a request as a timeout.
  const why = code === ErrorCode.Timeout ? "the connection closed" : messageOf(error);
  return new MbmsError("BUS_UNAVAILABLE", `NATS did not carry ${what}: ${why}`);
}
