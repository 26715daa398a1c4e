import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import type { Secret } from "../config/secret.js";

const ID_OCTETS = 4;
const IV_OCTETS = 12;
const TAG_OCTETS = 16;

/**
 * Encrypts small values under an operator's secret, with AES-256-GCM. The `context` is authenticated,
 * so a value opens only in the place that it was sealed for.
 *
 *     | ID of the secret (4) | IV (12) | ciphertext | tag (16) |
 */
export class Sealer {
  readonly #key: Buffer;
  readonly #id: Buffer;

  constructor(secret: Secret, use: "transport" | "storage") {
    const material = Buffer.from(
      hkdfSync("sha256", secret.reveal(), "", `mcxcast key ${use}`, 32 + ID_OCTETS),
    );
    this.#key = material.subarray(0, 32);
    this.#id = material.subarray(32);
  }

  seal(plain: Uint8Array, context: string): Buffer {
    const iv = randomBytes(IV_OCTETS);
    const cipher = createCipheriv("aes-256-gcm", this.#key, iv).setAAD(Buffer.from(context));
    return Buffer.concat([this.#id, iv, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
  }

  /** Whether it claims to be sealed under this secret. */
  matches(sealed: Buffer): boolean {
    return (
      sealed.length >= ID_OCTETS + IV_OCTETS + TAG_OCTETS && sealed.subarray(0, ID_OCTETS).equals(this.#id)
    );
  }

  open(sealed: Buffer, context: string): Buffer | undefined {
    if (!this.matches(sealed)) return undefined;
    const iv = sealed.subarray(ID_OCTETS, ID_OCTETS + IV_OCTETS);
    const decipher = createDecipheriv("aes-256-gcm", this.#key, iv, { authTagLength: TAG_OCTETS });
    decipher.setAAD(Buffer.from(context)).setAuthTag(sealed.subarray(-TAG_OCTETS));
    try {
      return Buffer.concat([
        decipher.update(sealed.subarray(ID_OCTETS + IV_OCTETS, -TAG_OCTETS)),
        decipher.final(),
      ]);
    } catch {
      return undefined;
    }
  }
}
