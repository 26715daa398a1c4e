import { createCipheriv, createDecipheriv, createSecretKey, type KeyObject } from "node:crypto";
import { KEY_OCTETS, type MasterKey, SALT_OCTETS } from "./master-key.js";

export const TAG_OCTETS = 16;

/** The labels of RFC 3711 §4.3.2. AEAD needs no authentication key. */
const LABELS = { srtp: { key: 0, salt: 2 }, srtcp: { key: 3, salt: 5 } } as const;

/** One block of the AES-CM PRF (RFC 3711 §4.3.3), with a key derivation rate of 0. */
export function deriveSessionBytes(master: Pick<MasterKey, "key" | "salt">, label: number): Buffer {
  // A 12-octet salt is padded on the right, as libsrtp does.
  const block = Buffer.alloc(16);
  master.salt.copy(block);
  block.writeUInt8(block.readUInt8(7) ^ label, 7);
  return createCipheriv("aes-128-ecb", master.key, null).update(block);
}

/** AEAD_AES_128_GCM with the IV of RFC 7714 §8.1 and §9.1: salt XOR (0, SSRC, 48-bit index). */
export class SessionKey {
  readonly #key: KeyObject;
  readonly #salt: Buffer;
  readonly #iv: Buffer;

  constructor(key: Buffer, salt: Buffer) {
    this.#key = createSecretKey(key);
    this.#salt = salt;
    this.#iv = Buffer.from(salt);
  }

  static derive(master: MasterKey, protocol: keyof typeof LABELS): SessionKey {
    return new SessionKey(
      deriveSessionBytes(master, LABELS[protocol].key).subarray(0, KEY_OCTETS),
      deriveSessionBytes(master, LABELS[protocol].salt).subarray(0, SALT_OCTETS),
    );
  }

  seal(ssrc: number, index: number, associated: Buffer, plain: Buffer): [ciphertext: Buffer, tag: Buffer] {
    const cipher = createCipheriv("aes-128-gcm", this.#key, this.#ivOf(ssrc, index)).setAAD(associated);
    const ciphertext = cipher.update(plain);
    cipher.final();
    return [ciphertext, cipher.getAuthTag()];
  }

  /** Nothing if the tag is wrong. */
  open(ssrc: number, index: number, associated: Buffer, ciphertext: Buffer, tag: Buffer): Buffer | undefined {
    const iv = this.#ivOf(ssrc, index);
    const decipher = createDecipheriv("aes-128-gcm", this.#key, iv, { authTagLength: TAG_OCTETS });
    const plain = decipher.setAAD(associated).setAuthTag(tag).update(ciphertext);
    try {
      decipher.final();
      return plain;
    } catch {
      return undefined;
    }
  }

  #ivOf(ssrc: number, index: number): Buffer {
    this.#iv.writeInt32BE(this.#salt.readInt32BE(2) ^ ssrc, 2);
    this.#iv.writeUInt16BE(this.#salt.readUInt16BE(6) ^ Math.floor(index / 2 ** 32), 6);
    this.#iv.writeInt32BE(this.#salt.readInt32BE(8) ^ index, 8);
    return this.#iv;
  }
}
