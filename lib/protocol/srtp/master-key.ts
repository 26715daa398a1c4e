import { createHmac, randomBytes } from "node:crypto";
import { MbmsError } from "../errors.js";
import type { ServiceKind } from "../service-kind.js";
import { defaultCsId, encodeKeyId, type KeyPurpose, randomKeyId } from "./key-id.js";

/** A key of TS 33.180 with all that its derivation needs: MIKEY's TGK, CSB ID, RAND and CS ID. */
export interface TrafficKey {
  readonly key: Buffer;
  readonly keyId: number;
  readonly rand: Buffer;
  readonly csId: number;
}

/** SRTP-MK, SRTP-MS and SRTP-MKI (TS 24.581 §13.2). */
export interface MasterKey {
  readonly key: Buffer;
  readonly salt: Buffer;
  readonly mki: Buffer;
}

export const KEY_OCTETS = 16;
export const SALT_OCTETS = 12;
const MIN_RAND_OCTETS = 16;
const MAX_RAND_OCTETS = 255;

// RFC 3830 §4.1.3.
const TEK_CONSTANT = 0x2ad01c64;
const SALT_CONSTANT = 0x39a2c14b;

const USER_SALT_FC = 0x50;

export function generateTrafficKey(purpose: KeyPurpose, service: ServiceKind): TrafficKey {
  return {
    key: randomBytes(KEY_OCTETS),
    keyId: randomKeyId(purpose),
    rand: randomBytes(MIN_RAND_OCTETS),
    csId: defaultCsId(purpose, service),
  };
}

export function checkTrafficKey({ key, keyId, rand, csId }: TrafficKey): void {
  const refuse = (message: string): never => {
    throw new MbmsError("KEY_INVALID", message);
  };
  if (key.length !== KEY_OCTETS) refuse(`the key has ${key.length} octets, want ${KEY_OCTETS}`);
  if (rand.length < MIN_RAND_OCTETS || rand.length > MAX_RAND_OCTETS) {
    refuse(`RAND has ${rand.length} octets, want ${MIN_RAND_OCTETS} to ${MAX_RAND_OCTETS}`);
  }
  if (keyId !== keyId >>> 0) refuse(`key ID ${keyId} does not fit 4 octets`);
  if (csId !== (csId & 0xff)) refuse(`CS-ID ${csId} is not a whole number from 0 to 255`);
}

/** TS 33.180 §7.4: the MIKEY PRF of RFC 3830 §4.1.2 with HMAC-SHA-256 (RFC 6043 §6.1). */
export function deriveMaster(traffic: TrafficKey): MasterKey {
  checkTrafficKey(traffic);
  const mki = encodeKeyId(traffic.keyId);
  const prf = (constant: number, octets: number): Buffer => {
    const label = Buffer.concat([Buffer.alloc(4), Buffer.of(traffic.csId), mki, traffic.rand]);
    label.writeUInt32BE(constant);
    // Key and output each fit one HMAC block, so the PRF's two loops run once.
    return hmac(traffic.key, hmac(traffic.key, label), label).subarray(0, octets);
  };
  return { key: prf(TEK_CONSTANT, KEY_OCTETS), salt: prf(SALT_CONSTANT, SALT_OCTETS), mki };
}

/** The GUK-ID: a GMK's ID as one user sends it (TS 33.180 §5.2.3, §F.1.3). */
export function deriveGukId(gmk: Pick<TrafficKey, "key" | "keyId">, userId: string): number {
  const user = Buffer.from(userId);
  if (user.length > 0xffff) throw new MbmsError("USER_TOO_LARGE", `user ID has ${user.length} octets`);
  const digest = hmac(gmk.key, Buffer.of(USER_SALT_FC), user, Buffer.of(user.length >> 8, user.length));
  return (gmk.keyId ^ (digest.readUInt32BE(digest.length - 4) & 0x0fffffff)) >>> 0;
}

/** The master key of one sender under a GMK. Its MKI is the GMK-ID, then the GUK-ID. */
export function deriveGroupMaster(gmk: TrafficKey, gukId: number): MasterKey {
  const master = deriveMaster({ ...gmk, keyId: gukId });
  return { ...master, mki: Buffer.concat([encodeKeyId(gmk.keyId), master.mki]) };
}

function hmac(key: Buffer, ...parts: Buffer[]): Buffer {
  return createHmac("sha256", key).update(Buffer.concat(parts)).digest();
}
