// MbmsError to and from a gRPC status with an ErrorInfo (AIP-193).
import { Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { ErrorInfo } from "../../api/generated/google/rpc/error_details.js";
import { Status } from "../../api/generated/google/rpc/status.js";
import { MbmsError, type Reason, type ReasonKind, reasonKind } from "../../protocol/errors.js";

const DETAILS = "grpc-status-details-bin";
const ERROR_INFO = "type.googleapis.com/google.rpc.ErrorInfo";
/** The message travels twice in trailers, of which many clients take only 8 KiB. */
const MAX_MESSAGE_LENGTH = 600;

export const STATUS_CODES: Readonly<Record<ReasonKind, status>> = {
  MALFORMED: status.INVALID_ARGUMENT,
  INVALID: status.INVALID_ARGUMENT,
  UNSUPPORTED: status.FAILED_PRECONDITION,
  TOO_LARGE: status.INVALID_ARGUMENT,
  NOT_FOUND: status.NOT_FOUND,
  EXISTS: status.ALREADY_EXISTS,
  IN_USE: status.FAILED_PRECONDITION,
  REFUSED: status.FAILED_PRECONDITION,
  CONFLICT: status.ABORTED,
  FULL: status.RESOURCE_EXHAUSTED,
  EXHAUSTED: status.RESOURCE_EXHAUSTED,
  EXPIRED: status.FAILED_PRECONDITION,
  REPLAYED: status.FAILED_PRECONDITION,
  UNAVAILABLE: status.UNAVAILABLE,
  // It was not the caller's deadline that passed, and the same retry is in order.
  TIMEOUT: status.UNAVAILABLE,
  UNAUTHENTICATED: status.UNAUTHENTICATED,
  DENIED: status.PERMISSION_DENIED,
  FAILED: status.INTERNAL,
};

/** Reasons for statuses that come from gRPC itself or from a proxy. */
const TRANSPORT_REASONS: Partial<Record<status, Reason>> = {
  [status.UNAVAILABLE]: "SERVICE_UNAVAILABLE",
  [status.DEADLINE_EXCEEDED]: "CALL_TIMEOUT",
  [status.UNIMPLEMENTED]: "METHOD_UNSUPPORTED",
  [status.RESOURCE_EXHAUSTED]: "MESSAGE_TOO_LARGE",
  [status.UNAUTHENTICATED]: "CALLER_UNAUTHENTICATED",
  [status.PERMISSION_DENIED]: "ROLE_DENIED",
};

export function toStatus({ reason, message: whole }: MbmsError): StatusObject {
  const code = STATUS_CODES[reasonKind(reason) ?? "FAILED"];
  // Through UTF-8 and back, since half a surrogate pair cannot be percent-encoded.
  const message = Buffer.from(whole.slice(0, MAX_MESSAGE_LENGTH)).toString();
  const info = Buffer.from(ErrorInfo.encode({ reason, domain: "mcxcast", metadata: {} }).finish());
  const details = Status.encode({ code, message, details: [{ typeUrl: ERROR_INFO, value: info }] }).finish();
  const metadata = new Metadata();
  metadata.set(DETAILS, Buffer.from(details));
  return { code, details: message, metadata };
}

/** `address` is named if the failure did not come from the service itself. */
export function fromStatus(failure: StatusObject, address: string): MbmsError {
  const reason = readReason(failure.metadata);
  if (reason) return new MbmsError(reason, failure.details, { cause: failure });
  const details = failure.details.replace(/\.? Resolution note: *$/, "");
  return new MbmsError(TRANSPORT_REASONS[failure.code] ?? "CALL_FAILED", `${address}: ${details}`, {
    cause: failure,
  });
}

function readReason(metadata: Metadata): Reason | undefined {
  const [bytes] = metadata.get(DETAILS);
  if (!Buffer.isBuffer(bytes)) return undefined;
  try {
    const info = Status.decode(bytes).details.find(({ typeUrl }) => typeUrl === ERROR_INFO);
    const reason = info ? ErrorInfo.decode(info.value).reason : "";
    return reasonKind(reason) && (reason as Reason);
  } catch {
    return undefined;
  }
}
