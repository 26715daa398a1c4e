import { MbmsError } from "../errors.js";
import { encodeInteger, sha256 } from "./octets.js";

/** A KMS's certificate: what all of its users share. */
export interface KmsCommunity {
  readonly kmsUri: string;
  readonly periodSeconds: number;
  /** When period 0 began, counted from 1900. */
  readonly offsetSeconds: number;
  /** Z. */
  readonly sakkePublicKey: Buffer;
  /** KPAK. */
  readonly eccsiPublicKey: Buffer;
}

/** What a KMS issues to one identity, for one key period, to sign with. */
export interface SigningKeys {
  readonly uri: string;
  readonly periodNumber: number;
  readonly secretSigningKey: Buffer;
  readonly publicValidationToken: Buffer;
}

/** The same with the key that opens messages. */
export interface UserKeys extends SigningKeys {
  readonly receiverSecretKey: Buffer;
}

export type KeyPeriods = Pick<KmsCommunity, "periodSeconds" | "offsetSeconds">;

/** Seconds from 1900 to 1970. */
export const NTP_UNIX_OFFSET = 2_208_988_800;

export function keyPeriodAt({ periodSeconds, offsetSeconds }: KeyPeriods, timeMs: number): number {
  return Math.floor((Math.floor(timeMs / 1000) + NTP_UNIX_OFFSET - offsetSeconds) / periodSeconds);
}

export function keyPeriodStartMs({ periodSeconds, offsetSeconds }: KeyPeriods, periodNumber: number): number {
  return (periodNumber * periodSeconds + offsetSeconds - NTP_UNIX_OFFSET) * 1000;
}

/** The 32 octets that stand for a URI in SAKKE and ECCSI during one key period (TS 33.179 §F.2.1). */
export function deriveUid(
  community: KeyPeriods & Pick<KmsCommunity, "kmsUri">,
  uri: string,
  periodNumber: number,
): Buffer {
  const texts = ["MIKEY-SAKKE-UID", uri, community.kmsUri].map((text) => Buffer.from(text));
  const numbers = [community.periodSeconds, community.offsetSeconds, periodNumber].map((n) =>
    encodeInteger(n),
  );
  return sha256(Buffer.of(0), ...[...texts, ...numbers].flatMap((field) => [field, encodeLength(field)]));
}

export function encodeLength(field: Buffer): Buffer {
  if (field.length > 0xffff) {
    throw new MbmsError("MIKEY_TOO_LARGE", `an identity has ${field.length} octets, at most 65535 fit`);
  }
  return encodeInteger(field.length, 2);
}
