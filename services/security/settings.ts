import { z } from "zod";
import { duration, secret } from "../../lib/platform/config/fields.js";
import { defaultCsId, type KeyPurpose } from "../../lib/protocol/srtp/key-id.js";

/** The secret is expanded, not stretched, so it must be random and long. */
const MIN_SECRET_LENGTH = 32;

const keyEncryptionKey = secret()
  .refine(
    (value) => value.reveal().length >= MIN_SECRET_LENGTH,
    `needs ${MIN_SECRET_LENGTH} or more random characters, as from "openssl rand -hex 32"`,
  )
  .optional();

function csIds(purpose: KeyPurpose, label: string) {
  const csId = z.int().min(0).max(255);
  return z
    .strictObject({
      mcptt: csId.default(defaultCsId(purpose, "mcptt")).describe(`The CS-ID of an MCPTT ${label}.`),
      mcvideo: csId.default(defaultCsId(purpose, "mcvideo")).describe(`The CS-ID of an MCVideo ${label}.`),
    })
    .prefault({})
    .describe(`The CS-IDs of each ${label}.`);
}

export const settingsSchema = z.strictObject({
  keyEncryptionKey: keyEncryptionKey.describe(
    "Encrypts keys at rest. The same on every replica. Without it the service runs but takes no keys.",
  ),
  spareKeyEncryptionKey: keyEncryptionKey.describe(
    "Only decrypts: the next or the previous keyEncryptionKey, while that is being changed.",
  ),
  csIds: z
    .strictObject({
      gmk: csIds("gmk", "GMK"),
      pck: csIds("pck", "PCK"),
      csk: csIds("csk", "CSK"),
      spk: csIds("spk", "SPK"),
      mkfc: csIds("mkfc", "MKFC"),
      mscck: csIds("mscck", "MSCCK"),
      musik: csIds("musik", "MuSiK"),
    })
    .prefault({})
    .describe("The crypto session IDs of the key derivation. A change applies to new key versions."),
  rotation: z
    .strictObject({
      delivery: duration("30s", { minMs: 0 }).describe(
        "How long handsets are given to receive a new MSCCK or MuSiK before it is used.",
      ),
      overlap: duration("30s", { minMs: 0 }).describe(
        "How long a key's old version is accepted after the new one is in use.",
      ),
    })
    .prefault({})
    .describe("The defaults of RotateKey."),
  maxKeys: z.int().min(1).default(100_000).describe("The most keys to store."),
  mikey: z
    .strictObject({
      workers: z.int().min(1).max(64).default(1).describe("Threads that build MIKEY-SAKKE messages."),
      queue: z.int().min(1).default(256).describe("The most messages that may wait for a thread."),
    })
    .prefault({})
    .describe("Key delivery."),
});

export type Settings = z.output<typeof settingsSchema>;
