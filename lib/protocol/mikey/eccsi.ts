// Certificateless signatures for identity-based encryption (RFC 6507), on P-256 with SHA-256.

import type { WeierstrassPoint } from "@noble/curves/abstract/weierstrass.js";
import { p256 } from "@noble/curves/nist.js";
import { decodeInteger, encodeInteger, sha256 } from "./octets.js";

const { Point } = p256;
const { BASE, Fn } = Point;

const INTEGER_OCTETS = 32;
const POINT_OCTETS = 1 + 2 * INTEGER_OCTETS;
const GENERATOR = BASE.toBytes(false);

/** r, s and the signer's PVT. */
export const ECCSI_SIGNATURE_OCTETS = 2 * INTEGER_OCTETS + POINT_OCTETS;

/** Who signs: an identity under a KMS's public authentication key (KPAK). */
export interface EccsiIdentity {
  readonly kmsPublicKey: Buffer;
  readonly identity: Buffer;
}

export interface EccsiKeyPair {
  readonly secretSigningKey: Buffer;
  readonly publicValidationToken: Buffer;
}

export function randomEccsiScalar(): bigint {
  return decodeInteger(Buffer.from(p256.utils.randomSecretKey()));
}

/** RFC 6507 §5.2.1. Only a test passes `ephemeral`: using one twice gives the key away. */
export function signEccsi(
  message: Buffer,
  signer: EccsiIdentity,
  { secretSigningKey, publicValidationToken }: EccsiKeyPair,
  ephemeral = randomEccsiScalar(),
): Buffer {
  const r = encodeInteger(BASE.multiply(ephemeral).x, INTEGER_OCTETS);
  const he = decodeInteger(sha256(hashSigner(signer, publicValidationToken), r, message));
  const divisor = Fn.create(he + decodeInteger(r) * decodeInteger(secretSigningKey));
  // Inversion takes a time that depends on its input, so it sees only a random multiple of the secret.
  const blind = randomEccsiScalar();
  const s = Fn.div(Fn.mul(ephemeral, blind), Fn.mul(divisor, blind));
  return Buffer.concat([r, encodeInteger(s, INTEGER_OCTETS), publicValidationToken]);
}

/** RFC 6507 §5.2.2. */
export function verifyEccsi(message: Buffer, signature: Buffer, signer: EccsiIdentity): boolean {
  const y = signerPoint(signer, signature.subarray(2 * INTEGER_OCTETS));
  if (!y) return false;
  const rBytes = signature.subarray(0, INTEGER_OCTETS);
  const r = decodeInteger(rBytes);
  const s = decodeInteger(signature.subarray(INTEGER_OCTETS, 2 * INTEGER_OCTETS));
  const he = decodeInteger(
    sha256(hashSigner(signer, signature.subarray(2 * INTEGER_OCTETS)), rBytes, message),
  );
  const j = BASE.multiplyUnsafe(Fn.create(s * he)).add(y.multiplyUnsafe(Fn.create(s * r)));
  return r !== 0n && !j.is0() && j.x === r;
}

/** Whether the KMS issued this pair to this identity (RFC 6507 §5.1.2). */
export function isEccsiKeyPair(signer: EccsiIdentity, pair: EccsiKeyPair): boolean {
  const secret = decodeInteger(pair.secretSigningKey);
  if (pair.secretSigningKey.length !== INTEGER_OCTETS || !Fn.isValidNot0(secret)) return false;
  return signerPoint(signer, pair.publicValidationToken)?.equals(BASE.multiply(secret)) ?? false;
}

export function isEccsiPublicKey(bytes: Buffer): boolean {
  return decodePoint(bytes) !== undefined;
}

/** The KMS's side: KPAK = [KSAK]G (RFC 6507 §4.2). */
export function deriveEccsiPublicKey(kmsSecret: bigint): Buffer {
  return Buffer.from(BASE.multiply(kmsSecret).toBytes(false));
}

/** The KMS's side (RFC 6507 §5.1.1). Only a test passes `ephemeral`. */
export function issueEccsiKeyPair(
  kmsSecret: bigint,
  signer: EccsiIdentity,
  ephemeral = randomEccsiScalar(),
): EccsiKeyPair {
  const publicValidationToken = Buffer.from(BASE.multiply(ephemeral).toBytes(false));
  const hs = decodeInteger(hashSigner(signer, publicValidationToken));
  const secretSigningKey = encodeInteger(Fn.create(kmsSecret + hs * ephemeral), INTEGER_OCTETS);
  return { secretSigningKey, publicValidationToken };
}

/** HS. */
function hashSigner({ kmsPublicKey, identity }: EccsiIdentity, token: Buffer): Buffer {
  return sha256(GENERATOR, kmsPublicKey, identity, token);
}

/** Y = [HS]PVT + KPAK, which is [SSK]G. */
function signerPoint(signer: EccsiIdentity, token: Buffer): WeierstrassPoint<bigint> | undefined {
  const [pvt, kpak] = [decodePoint(token), decodePoint(signer.kmsPublicKey)];
  return pvt && kpak && pvt.multiplyUnsafe(Fn.create(decodeInteger(hashSigner(signer, token)))).add(kpak);
}

function decodePoint(bytes: Buffer): WeierstrassPoint<bigint> | undefined {
  try {
    return bytes.length === POINT_OCTETS ? Point.fromBytes(bytes) : undefined;
  } catch {
    return undefined;
  }
}
