// Sakai-Kasahara key encryption (RFC 6508) with parameter set 1.

import { MbmsError, type Reason } from "../errors.js";
import { decodeInteger, encodeInteger, sha256 } from "./octets.js";
import { hasGroupOrder, pair, raisePairedBase, SakkeCurve, type SakkePoint } from "./pairing.js";
import { GROUP_ORDER } from "./sakke-parameters.js";

const COORDINATE_OCTETS = 128;
const POINT_OCTETS = 1 + 2 * COORDINATE_OCTETS;
const SECRET_OCTETS = 16;

/** The point R, then the hint H. */
export const SAKKE_DATA_OCTETS = POINT_OCTETS + SECRET_OCTETS;

/** Tables for P and Z cost about as much as this many uses without them. */
const USES_BEFORE_TABLES = 16;
const TABLE_WINDOW_BITS = 6;

const { Fn } = SakkeCurve;

/** A KMS's public key Z, with which anyone can encrypt to an identity. */
export class SakkePublicKey {
  // A copy of the base point, for which the library builds no table unasked.
  readonly #p = SakkeCurve.fromAffine(SakkeCurve.BASE.toAffine());
  readonly #z: SakkePoint;
  #uses = 0;

  constructor(encoded: Buffer) {
    this.#z = decodePoint(encoded, "KMS_MATERIAL_INVALID", "the SAKKE public key");
    if (!hasGroupOrder(this.#z)) {
      throw new MbmsError("KMS_MATERIAL_INVALID", "the SAKKE public key is not a multiple of the base point");
    }
  }

  /** RFC 6508 §6.2.1. */
  encapsulate(secret: Buffer, identity: Buffer): Buffer {
    if (secret.length !== SECRET_OCTETS) {
      throw new MbmsError("KEY_INVALID", `the key has ${secret.length} octets, want ${SECRET_OCTETS}`);
    }
    const r = exponentOf(secret, identity);
    return Buffer.concat([this.#pointFor(r, identity).toBytes(false), mask(secret, raisePairedBase(r))]);
  }

  /** RFC 6508 §6.2.2. */
  decapsulate(data: Buffer, identity: Buffer, receiverSecretKey: Buffer): Buffer {
    if (data.length !== SAKKE_DATA_OCTETS) {
      throw new MbmsError(
        "MIKEY_MALFORMED",
        `SAKKE data has ${data.length} octets, want ${SAKKE_DATA_OCTETS}`,
      );
    }
    const point = decodePoint(data.subarray(0, POINT_OCTETS), "MIKEY_MALFORMED", "the SAKKE data's R");
    const receiver = decodePoint(receiverSecretKey, "KMS_MATERIAL_INVALID", "the receiver secret key");
    const secret = mask(data.subarray(POINT_OCTETS), pair(point, receiver));
    if (!this.#pointFor(exponentOf(secret, identity), identity).equals(point)) {
      throw new MbmsError("MIKEY_UNAUTHENTICATED", "the SAKKE data was not made for this receiver's key");
    }
    return secret;
  }

  /** R = [r]([b]P + Z). Written as [rb]P + [r]Z, both bases are the same for every receiver. */
  #pointFor(r: bigint, identity: Buffer): SakkePoint {
    const b = Fn.create(decodeInteger(identity));
    if (this.#uses < USES_BEFORE_TABLES) {
      if (++this.#uses < USES_BEFORE_TABLES) return this.#p.multiplyUnsafe(b).add(this.#z).multiply(r);
      this.#p.precompute(TABLE_WINDOW_BITS);
      this.#z.precompute(TABLE_WINDOW_BITS);
    }
    return this.#p.multiply(Fn.mul(r, b)).add(this.#z.multiply(r));
  }
}

/** The KMS's side: Z = [z]P (RFC 6508 §6.1). */
export function deriveSakkePublicKey(masterSecret: bigint): Buffer {
  return Buffer.from(SakkeCurve.BASE.multiply(masterSecret).toBytes(false));
}

/** The KMS's side: K = [1 / (b + z)]P (RFC 6508 §6.1.1). */
export function issueReceiverSecretKey(masterSecret: bigint, identity: Buffer): Buffer {
  const scalar = Fn.inv(Fn.create(decodeInteger(identity) + masterSecret));
  return Buffer.from(SakkeCurve.BASE.multiply(scalar).toBytes(false));
}

function decodePoint(bytes: Buffer, reason: Reason, what: string): SakkePoint {
  if (bytes.length !== POINT_OCTETS) {
    throw new MbmsError(reason, `${what} has ${bytes.length} octets, want ${POINT_OCTETS}`);
  }
  try {
    return SakkeCurve.fromBytes(bytes);
  } catch {
    throw new MbmsError(reason, `${what} is not a point on the curve of SAKKE parameter set 1`);
  }
}

/** HashToIntegerRange of RFC 6508 §5.1, before its reduction. */
function expandHash(input: Buffer, blocks: number): Buffer {
  const digest = sha256(input);
  let chain: Buffer = Buffer.alloc(32);
  return Buffer.concat(
    Array.from({ length: blocks }, () => {
      chain = sha256(chain);
      return sha256(chain, digest);
    }),
  );
}

function exponentOf(secret: Buffer, identity: Buffer): bigint {
  return decodeInteger(expandHash(Buffer.concat([secret, identity]), 4)) % GROUP_ORDER;
}

function mask(bytes: Buffer, paired: bigint): Buffer {
  const pad = expandHash(encodeInteger(paired, COORDINATE_OCTETS), 1).subarray(-SECRET_OCTETS);
  return Buffer.from(bytes.map((octet, place) => octet ^ pad.readUInt8(place)));
}
