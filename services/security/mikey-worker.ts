// The thread that does the curve arithmetic, so that index reservations never wait behind it.

import { parentPort } from "node:worker_threads";
import { MbmsError, messageOf, type Reason } from "../../lib/protocol/errors.js";
import {
  buildKeyMessage,
  checkKmsMaterial,
  type KeyDelivery,
  type KmsCommunity,
  type SigningKeys,
} from "../../lib/protocol/mikey/index.js";

export type MikeyTask =
  | { readonly kind: "build"; readonly delivery: KeyDelivery }
  | { readonly kind: "check"; readonly community: KmsCommunity; readonly signers: readonly SigningKeys[] };

export type MikeyResult =
  { readonly bytes: Uint8Array } | { readonly reason: Reason; readonly message: string };

/** Buffers arrive as plain byte arrays. */
function revive(value: unknown): unknown {
  if (value instanceof Uint8Array) return Buffer.from(value);
  if (Array.isArray(value)) return value.map(revive);
  if (typeof value !== "object" || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([field, inner]) => [field, revive(inner)]));
}

function perform(task: MikeyTask): MikeyResult {
  try {
    // A copy, since a pooled Buffer would take the rest of its pool along.
    if (task.kind === "build") return { bytes: new Uint8Array(buildKeyMessage(task.delivery)) };
    checkKmsMaterial(task.community, task.signers);
    return { bytes: new Uint8Array() };
  } catch (error) {
    return { reason: error instanceof MbmsError ? error.reason : "MIKEY_FAILED", message: messageOf(error) };
  }
}

parentPort?.on("message", (task: unknown) => parentPort?.postMessage(perform(revive(task) as MikeyTask)));
