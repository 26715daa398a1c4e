// The secret part of a key version: into its stored form and back.

import { createHash } from "node:crypto";
import type { StoredKeyVersion } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import { versionContext } from "../../lib/platform/keyring/sealed-master.js";
import { deriveMaster, KEY_OCTETS, type TrafficKey } from "../../lib/protocol/srtp/master-key.js";
import type { Vault } from "./vault.js";

export type SealedValue = Omit<StoredKeyVersion, "activateTimeMs" | "expireTimeMs">;

export function sealValue(vault: Vault, name: string, value: TrafficKey, generated: boolean): SealedValue {
  const { key, salt } = deriveMaster(value);
  return {
    keyId: value.keyId,
    csId: value.csId,
    sealedValue: vault.seal(Buffer.concat([value.key, value.rand]), versionContext(name, value.keyId)),
    fingerprint: createHash("sha256")
      .update("mcxcast fingerprint")
      .update(key)
      .update(salt)
      .digest("hex")
      .slice(0, 32),
    generated,
  };
}

export function openValue(vault: Vault, name: string, { keyId, csId, sealedValue }: SealedValue): TrafficKey {
  const plain = vault.open(sealedValue, versionContext(name, keyId));
  return { key: plain.subarray(0, KEY_OCTETS), rand: plain.subarray(KEY_OCTETS), keyId, csId };
}
