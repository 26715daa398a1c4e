// Guards against concurrent edits (AIP-154).
import { createHash } from "node:crypto";
import { MbmsError } from "../../protocol/errors.js";

export function etagOf(bytes: Uint8Array): string {
  return createHash("sha256").update(bytes).digest().toString("hex", 0, 8);
}

/** A request without an etag passes. */
export function checkEtag(given: string, current: string): void {
  if (given !== "" && given !== current) {
    throw new MbmsError(
      "ETAG_CONFLICT",
      "the resource has changed since it was read: read it again and retry",
    );
  }
}
