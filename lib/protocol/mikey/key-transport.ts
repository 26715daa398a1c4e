// Giving one user a key: encrypted to them with SAKKE, signed by the sender with ECCSI.

import { MbmsError } from "../errors.js";
import { type KeyPurpose, purposeOfKeyId } from "../srtp/key-id.js";
import { checkTrafficKey, deriveGukId, type TrafficKey } from "../srtp/master-key.js";
import { isEccsiKeyPair, isEccsiPublicKey, signEccsi, verifyEccsi } from "./eccsi.js";
import { deriveUid, type KmsCommunity, keyPeriodAt, type SigningKeys, type UserKeys } from "./identity.js";
import { decodeKeyMessage, encodeUnsignedKeyMessage, type Party } from "./message.js";
import { SakkePublicKey } from "./sakke.js";

export interface KeyDelivery {
  readonly community: KmsCommunity;
  readonly signer: SigningKeys;
  readonly recipient: string;
  /** With a `csId` the message states it; without, the receiver takes the default. */
  readonly key: Omit<TrafficKey, "csId"> & { readonly csId?: number | undefined };
  readonly timeMs: number;
}

export interface KeyRecipient {
  readonly community: KmsCommunity;
  /** The receiver's keys for each period that it accepts. */
  readonly keys: readonly UserKeys[];
  /** Who must have signed. Left out, any user of the KMS may have: look at `OpenedKey.sender`. */
  readonly sender?: string | undefined;
}

export interface OpenedKey extends Omit<TrafficKey, "csId"> {
  readonly purpose: KeyPurpose;
  readonly csId: number | undefined;
  /** Unknown if the signer hid its identity and none was required. */
  readonly sender: string | undefined;
  readonly timeMs: number;
}

export function buildKeyMessage({ community, signer, recipient, key, timeMs }: KeyDelivery): Buffer {
  checkTrafficKey({ ...key, csId: key.csId ?? 0 });
  const period = keyPeriodAt(community, timeMs);
  if (signer.periodNumber !== period) {
    throw new MbmsError(
      "KMS_MATERIAL_EXPIRED",
      `the signing key is for period ${signer.periodNumber}, not ${period}`,
    );
  }
  const { kmsUri, eccsiPublicKey: kmsPublicKey } = community;
  const signed = encodeUnsignedKeyMessage({
    keyId: translateKeyId(key, recipient),
    csId: key.csId,
    timeMs,
    rand: key.rand,
    initiator: { uri: signer.uri, kmsUri },
    responder: { uri: recipient, kmsUri },
    sakkeData: sakkeKeyOf(community).encapsulate(key.key, deriveUid(community, recipient, period)),
  });
  const identity = deriveUid(community, signer.uri, period);
  return Buffer.concat([signed, signEccsi(signed, { kmsPublicKey, identity }, signer)]);
}

/** Verifies the signature, then decrypts. How old a message may be is for the caller to judge. */
export function openKeyMessage(bytes: Buffer, { community, keys, sender }: KeyRecipient): OpenedKey {
  const message = decodeKeyMessage(bytes);
  const purpose = purposeOfKeyId(message.keyId);
  if (!purpose) throw new MbmsError("MIKEY_UNSUPPORTED", `key purpose ${message.keyId >>> 28} is not known`);

  const period = keyPeriodAt(community, message.timeMs);
  const current = keys.filter(({ periodNumber }) => periodNumber === period);
  if (current.length === 0) {
    throw new MbmsError(
      "MIKEY_EXPIRED",
      `the message is from key period ${period}, for which no keys are held`,
    );
  }
  const uidOf = (party: Party): Buffer | undefined =>
    party.uri === undefined ? party.uid : deriveUid(community, party.uri, period);

  const identity = sender === undefined ? uidOf(message.initiator) : uidOf({ uri: sender });
  const kmsPublicKey = community.eccsiPublicKey;
  if (!identity || !verifyEccsi(message.signed, message.signature, { kmsPublicKey, identity })) {
    const who = sender === undefined ? "its initiator" : JSON.stringify(sender);
    throw new MbmsError("MIKEY_UNAUTHENTICATED", `the message was not signed by ${who}`);
  }

  const responder = uidOf(message.responder);
  const own = current.find(({ uri }) => responder?.equals(deriveUid(community, uri, period)) ?? true);
  if (!own) throw new MbmsError("MIKEY_DENIED", "the message is for another user");
  const uid = deriveUid(community, own.uri, period);
  const key = sakkeKeyOf(community).decapsulate(message.sakkeData, uid, own.receiverSecretKey);

  const { csId, timeMs } = message;
  const keyId = translateKeyId({ key, keyId: message.keyId }, own.uri);
  const rand = Buffer.from(message.rand);
  return { key, keyId, rand, purpose, csId, sender: sender ?? message.initiator.uri, timeMs };
}

/** Throws unless the public keys are sound and the KMS issued each signing key to its URI and period. */
export function checkKmsMaterial(community: KmsCommunity, signers: readonly SigningKeys[]): void {
  sakkeKeyOf(community);
  const kmsPublicKey = community.eccsiPublicKey;
  if (!isEccsiPublicKey(kmsPublicKey)) {
    throw new MbmsError("KMS_MATERIAL_INVALID", "the ECCSI public key is not a 65-octet point on P-256");
  }
  for (const signer of signers) {
    const identity = deriveUid(community, signer.uri, signer.periodNumber);
    if (!isEccsiKeyPair({ kmsPublicKey, identity }, signer)) {
      throw new MbmsError(
        "KMS_MATERIAL_INVALID",
        `the signing key of period ${signer.periodNumber} was not issued to ${JSON.stringify(signer.uri)} ` +
          "under this KMS URI, public key, period and offset",
      );
    }
  }
}

/** A GMK travels under its receiver's GUK-ID. The same XOR leads there and back. */
function translateKeyId(key: Pick<TrafficKey, "key" | "keyId">, receiver: string): number {
  return purposeOfKeyId(key.keyId) === "gmk" ? deriveGukId(key, receiver) : key.keyId;
}

// A process almost always has one KMS, whose key is costly to check and to tabulate.
let lastKms: { readonly encoded: Buffer; readonly key: SakkePublicKey } | undefined;

function sakkeKeyOf({ sakkePublicKey }: KmsCommunity): SakkePublicKey {
  if (!lastKms?.encoded.equals(sakkePublicKey)) {
    lastKms = { encoded: Buffer.from(sakkePublicKey), key: new SakkePublicKey(sakkePublicKey) };
  }
  return lastKms.key;
}
