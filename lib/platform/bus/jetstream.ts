import { ErrorCode, NatsError } from "nats";
import { MbmsError, messageOf } from "../../protocol/errors.js";

export const JETSTREAM_OPTIONS = { timeout: 2000, checkAPI: false };

/** The server's `err_code` values that we act on. */
const API_ERRORS = { noMessage: 10037, streamExists: 10058, noStream: 10059, wrongSequence: 10071 };

export function isApiError(error: unknown, kind: keyof typeof API_ERRORS): boolean {
  return error instanceof NatsError && error.api_error?.err_code === API_ERRORS[kind];
}

export function explainJetStream(error: unknown): MbmsError {
  if (error instanceof MbmsError) return error;
  const code = error instanceof NatsError ? (error.code as ErrorCode) : undefined;
  if (code === ErrorCode.Timeout)
    return new MbmsError("BUS_TIMEOUT", "NATS JetStream did not answer in time");
  const why = messageOf(error) === "503" ? "it is not enabled, or has no leader" : messageOf(error);
  return new MbmsError("BUS_UNAVAILABLE", `NATS JetStream is unavailable: ${why}`);
}
