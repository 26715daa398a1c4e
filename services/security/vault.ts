import { Sealer } from "../../lib/platform/keyring/sealer.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import type { Settings } from "./settings.js";

/** Encryption at rest: writes under the key-encryption key, and reads under that or the spare. */
export class Vault {
  readonly #current: Sealer | undefined;
  readonly #spare: Sealer | undefined;

  constructor(keys: Pick<Settings, "keyEncryptionKey" | "spareKeyEncryptionKey">) {
    this.#current = keys.keyEncryptionKey && new Sealer(keys.keyEncryptionKey, "storage");
    this.#spare = keys.spareKeyEncryptionKey && new Sealer(keys.spareKeyEncryptionKey, "storage");
  }

  get configured(): boolean {
    return this.#current !== undefined;
  }

  seal(plain: Uint8Array, context: string): Buffer {
    return this.#writer.seal(plain, context);
  }

  open(sealed: Buffer, context: string): Buffer {
    const plain = this.#writer.open(sealed, context) ?? this.#spare?.open(sealed, context);
    if (plain) return plain;
    throw new MbmsError(
      "KEY_ENCRYPTION_KEY_REFUSED",
      `neither security.keyEncryptionKey nor security.spareKeyEncryptionKey decrypts ${context}`,
    );
  }

  canOpen(sealed: Buffer): boolean {
    return [this.#current, this.#spare].some((sealer) => sealer?.matches(sealed));
  }

  isCurrent(sealed: Buffer): boolean {
    return this.#writer.matches(sealed);
  }

  get #writer(): Sealer {
    if (this.#current) return this.#current;
    throw new MbmsError("KEYS_REFUSED", "security takes no keys until security.keyEncryptionKey is set");
  }
}
