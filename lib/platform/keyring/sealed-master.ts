// How an SRTP master key and salt cross NATS, from `security` to an edge.

import { encodeKeyId, formatKeyId } from "../../protocol/srtp/key-id.js";
import { KEY_OCTETS, type MasterKey } from "../../protocol/srtp/master-key.js";
import type { Sealer } from "./sealer.js";

/** Ties a sealed value to one version of one key. */
export function versionContext(name: string, keyId: number): string {
  return `${name}/${formatKeyId(keyId)}`;
}

export function sealMaster(sealer: Sealer, name: string, { key, salt, mki }: MasterKey): Buffer {
  return sealer.seal(Buffer.concat([key, salt]), versionContext(name, mki.readUInt32BE()));
}

export function openMaster(
  sealer: Sealer,
  name: string,
  keyId: number,
  sealed: Buffer,
): MasterKey | undefined {
  const plain = sealer.open(sealed, versionContext(name, keyId));
  return (
    plain && { key: plain.subarray(0, KEY_OCTETS), salt: plain.subarray(KEY_OCTETS), mki: encodeKeyId(keyId) }
  );
}
