import { randomInt } from "node:crypto";
import { MbmsError } from "../errors.js";
import type { ServiceKind } from "../service-kind.js";

/** A purpose's place in this list is its tag: the top 4 bits of its key IDs (TS 33.180). */
export const KEY_PURPOSES = ["gmk", "pck", "csk", "spk", "mkfc", "mscck", "musik"] as const;

export type KeyPurpose = (typeof KEY_PURPOSES)[number];

const RANDOM_BITS = 28;

/** The PCK's are the caller's. Those of the MKFC and the MSCCK are our guess: peers differ. */
const CS_IDS: Record<KeyPurpose, Record<ServiceKind, number>> = {
  gmk: { mcptt: 4, mcvideo: 5 },
  pck: { mcptt: 0, mcvideo: 2 },
  csk: { mcptt: 6, mcvideo: 8 },
  spk: { mcptt: 6, mcvideo: 8 },
  mkfc: { mcptt: 7, mcvideo: 9 },
  mscck: { mcptt: 7, mcvideo: 9 },
  musik: { mcptt: 7, mcvideo: 9 },
};

/** The crypto session ID that goes into the key derivation unless another was agreed. */
export function defaultCsId(purpose: KeyPurpose, service: ServiceKind): number {
  return CS_IDS[purpose][service];
}

export function purposeOfKeyId(keyId: number): KeyPurpose | undefined {
  return KEY_PURPOSES[keyId >>> RANDOM_BITS];
}

export function randomKeyId(purpose: KeyPurpose): number {
  return KEY_PURPOSES.indexOf(purpose) * 2 ** RANDOM_BITS + randomInt(2 ** RANDOM_BITS);
}

export function formatKeyId(keyId: number): string {
  return keyId.toString(16).padStart(8, "0");
}

export function parseKeyId(text: string): number {
  // The text is not quoted: it may be a key that was put in the wrong place.
  if (!/^[0-9a-f]{8}$/i.test(text)) {
    throw new MbmsError("KEY_ID_MALFORMED", "a key ID is 8 hex digits, such as 2a0b1c2d");
  }
  return Number.parseInt(text, 16);
}

export function encodeKeyId(keyId: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(keyId);
  return bytes;
}
