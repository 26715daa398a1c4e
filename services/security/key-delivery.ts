import { KmsMaterial } from "../../lib/api/generated/mcxcast/v1/key.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import {
  type KmsCommunity,
  keyPeriodAt,
  keyPeriodStartMs,
  type SigningKeys,
} from "../../lib/protocol/mikey/identity.js";
import type { KeyDelivery as Delivery } from "../../lib/protocol/mikey/index.js";
import type { MikeyPool } from "./mikey-pool.js";
import type { Secrets } from "./secrets.js";
import type { Vault } from "./vault.js";

const RECORD = "kms";
const MAX_SIGNING_KEYS = 64;
const MAX_URI_OCTETS = 1024;

/** The last moment that a protobuf Timestamp can hold. */
const END_OF_TIME_MS = Date.UTC(9999, 11, 31);

/** The operator's KMS material, and the MIKEY-SAKKE messages that are made with it. */
export class KeyDelivery {
  readonly #secrets: Secrets;
  readonly #vault: Vault;
  readonly #pool: MikeyPool;

  constructor(parts: { secrets: Secrets; vault: Vault; pool: MikeyPool }) {
    this.#secrets = parts.secrets;
    this.#vault = parts.vault;
    this.#pool = parts.pool;
  }

  async importMaterial(material: KmsMaterial, signal: AbortSignal): Promise<void> {
    checkShape(material);
    const value = this.#vault.seal(
      KmsMaterial.encode({ ...material, expireTime: undefined }).finish(),
      RECORD,
    );
    await this.#pool.run(
      { kind: "check", community: communityOf(material), signers: signersOf(material) },
      signal,
    );
    await this.#secrets.change(RECORD, () => ({ content: { $case: "sealedKmsMaterial", value } }));
  }

  /** The material as last read, without its secrets. */
  describeMaterial(): KmsMaterial {
    const material = this.#material();
    const signingKeys = material.signingKeys.map((key) => ({ ...key, secretSigningKey: Buffer.alloc(0) }));
    return { ...material, signingKeys, expireTime: new Date(expiryMs(material)) };
  }

  /** Throws the reason if no message could be signed at `timeMs`. */
  signerAt(timeMs: number): Pick<Delivery, "community" | "signer"> {
    const material = this.#material();
    const period = keyPeriodAt(material, timeMs);
    const signer = signersOf(material).find(({ periodNumber }) => periodNumber === period);
    if (signer) return { community: communityOf(material), signer };
    throw new MbmsError(
      "KMS_MATERIAL_EXPIRED",
      `the KMS material has no signing key for ${new Date(timeMs).toISOString()} (period ${period}): import new material`,
    );
  }

  build(key: Delivery["key"], recipient: string, signal: AbortSignal): Promise<Buffer> {
    checkUri(recipient, "user");
    const timeMs = Date.now();
    return this.#pool.run(
      { kind: "build", delivery: { ...this.signerAt(timeMs), recipient, key, timeMs } },
      signal,
    );
  }

  get hasMaterial(): boolean {
    return this.#secrets.table.live.has(RECORD);
  }

  #material(): KmsMaterial {
    const content = this.#secrets.table.live.get(RECORD)?.content;
    if (content?.$case === "sealedKmsMaterial")
      return KmsMaterial.decode(this.#vault.open(content.value, RECORD));
    throw new MbmsError(
      "KMS_MATERIAL_NOT_FOUND",
      "no KMS material has been imported, so no key can be delivered",
    );
  }
}

function communityOf(material: KmsMaterial): KmsCommunity {
  const { kmsUri, periodSeconds, offsetSeconds, sakkePublicKey, eccsiPublicKey } = material;
  return { kmsUri, periodSeconds, offsetSeconds, sakkePublicKey, eccsiPublicKey };
}

function signersOf({ serverUri, signingKeys }: KmsMaterial): SigningKeys[] {
  return signingKeys.map((key) => ({ ...key, uri: serverUri }));
}

function expiryMs(material: KmsMaterial): number {
  const last = Math.max(...material.signingKeys.map(({ periodNumber }) => periodNumber));
  return Math.min(keyPeriodStartMs(material, last + 1), END_OF_TIME_MS);
}

function checkShape(material: KmsMaterial): void {
  checkUri(material.kmsUri, "kms_uri");
  checkUri(material.serverUri, "server_uri");
  if (material.periodSeconds === 0) throw new MbmsError("KMS_MATERIAL_INVALID", "period_seconds is required");
  const count = material.signingKeys.length;
  if (count < 1 || count > MAX_SIGNING_KEYS) {
    throw new MbmsError(
      "KMS_MATERIAL_INVALID",
      `there are ${count} signing keys, want 1 to ${MAX_SIGNING_KEYS}`,
    );
  }
  if (expiryMs(material) <= Date.now()) {
    const ended = new Date(expiryMs(material)).toISOString();
    throw new MbmsError("KMS_MATERIAL_EXPIRED", `the last period of these signing keys ended at ${ended}`);
  }
}

/** A URI is hashed exactly as the KMS spelled it, so it is never normalised. */
function checkUri(text: string, field: string): void {
  if (text === "" || Buffer.byteLength(text) > MAX_URI_OCTETS) {
    throw new MbmsError("URI_INVALID", `${field} must have 1 to ${MAX_URI_OCTETS} octets`);
  }
}
