/** How a reason ends. The ending alone decides the gRPC status code. */
export const REASON_KINDS = [
  "MALFORMED",
  "INVALID",
  "UNSUPPORTED",
  "TOO_LARGE",
  "NOT_FOUND",
  "EXISTS",
  "IN_USE",
  "REFUSED",
  "CONFLICT",
  "FULL",
  "EXHAUSTED",
  "EXPIRED",
  "REPLAYED",
  "UNAVAILABLE",
  "TIMEOUT",
  "UNAUTHENTICATED",
  "DENIED",
  "FAILED",
] as const;

export type ReasonKind = (typeof REASON_KINDS)[number];

/**
 * Stable identifiers such as `TMGI_MALFORMED` or `BEARER_FULL`: a subject, then a kind. They appear in
 * `ErrorInfo.reason` and as metric labels.
 */
export type Reason = `${Uppercase<string>}_${ReasonKind}`;

/** A failure the caller can act on. Anything else that is thrown is our bug. */
export class MbmsError extends Error {
  override readonly name = "MbmsError";
  readonly reason: Reason;

  constructor(reason: Reason, message: string, options?: ErrorOptions) {
    super(message, options);
    this.reason = reason;
  }
}

/** The kind that a reason ends in, or nothing if the text is not a reason. */
export function reasonKind(reason: string): ReasonKind | undefined {
  return REASON_KINDS.find((kind) => reason.endsWith(`_${kind}`));
}

/** The message of anything that was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
