// The MIKEY-SAKKE I_MESSAGE (RFC 3830 §6, RFC 6043 §6, RFC 6509 §4), without its cryptography.
//
//     HDR, T, RAND, IDRi, IDRr, IDRkmsi, IDRkmsr, [SP], SAKKE, [EXT], SIGN
//
// Each payload but SIGN names the type of the next.

import { MbmsError } from "../errors.js";
import { encodeLength, NTP_UNIX_OFFSET } from "./identity.js";
import { encodeInteger } from "./octets.js";

/** A party is named by its URI, or hidden behind its UID. */
export interface Party {
  readonly uri?: string;
  readonly uid?: Buffer;
  readonly kmsUri?: string;
}

export interface UnsignedKeyMessage {
  /** The CSB ID. For a GMK it is the receiver's GUK-ID. */
  readonly keyId: number;
  /** The first crypto session, if the message lists any. */
  readonly csId: number | undefined;
  readonly timeMs: number;
  readonly rand: Buffer;
  readonly initiator: Party;
  readonly responder: Party;
  readonly sakkeData: Buffer;
}

export interface KeyMessage extends UnsignedKeyMessage {
  /** The octets that the signature covers. */
  readonly signed: Buffer;
  readonly signature: Buffer;
}

const VERSION = 1;
const SAKKE_MESSAGE = 26;
const PRF_HMAC_SHA_256 = 1;
const MAP = { srtpId: 0, empty: 1, genericId: 2 } as const;
const PAYLOAD = { sign: 4, time: 5, policy: 10, rand: 11, identity: 14, extension: 21, sakke: 26 } as const;
const ROLE = {
  initiator: 1,
  responder: 2,
  initiatorKms: 6,
  responderKms: 7,
  initiatorUid: 8,
  responderUid: 9,
};
const ID_TYPE_URI = 1;
const TIME_NTP_UTC = 0;
const SAKKE_PARAMETER_SET = 1;
const SCHEME_HASHED_UID = 2;

/** Type 2 (ECCSI) in 4 bits, then 129 octets. */
const ECCSI_SIGNATURE = 0x2081;

/** Policy 0 for SRTP, as type and value: AES-GCM, key 16, salt 12, AES-CM PRF, no re-derivation, tag 16. */
const DEFAULT_POLICY = Buffer.from(
  Object.entries({ 0: 6, 1: 16, 4: 12, 5: 0, 6: 0, 20: 16 }).flatMap(([type, value]) => [
    Number(type),
    1,
    value,
  ]),
);

/** Everything that the signature covers. The signature itself follows directly. */
export function encodeUnsignedKeyMessage(message: UnsignedKeyMessage): Buffer {
  const { csId, initiator, responder } = message;
  const keyId = encodeInteger(message.keyId, 4);
  const payloads: [type: number, body: Buffer][] = [];
  const add = (type: number, ...parts: (Buffer | number[])[]): void => {
    payloads.push([type, Buffer.concat(parts.map((part) => Buffer.from(part)))]);
  };
  const addIdentity = (role: number, value: Buffer | string | undefined): void => {
    if (value === undefined) return;
    const bytes = typeof value === "string" ? Buffer.from(value) : value;
    add(PAYLOAD.identity, [role, ID_TYPE_URI], encodeLength(bytes), bytes);
  };

  add(PAYLOAD.time, [TIME_NTP_UTC], encodeNtpTime(message.timeMs));
  add(PAYLOAD.rand, [message.rand.length], message.rand);
  addIdentity(ROLE.initiator, initiator.uri);
  addIdentity(ROLE.initiatorUid, initiator.uid);
  addIdentity(ROLE.responder, responder.uri);
  addIdentity(ROLE.responderUid, responder.uid);
  addIdentity(ROLE.initiatorKms, initiator.kmsUri);
  addIdentity(ROLE.responderKms, responder.kmsUri);
  if (csId !== undefined) add(PAYLOAD.policy, [0, 0], encodeLength(DEFAULT_POLICY), DEFAULT_POLICY);
  add(
    PAYLOAD.sakke,
    [SAKKE_PARAMETER_SET, SCHEME_HASHED_UID],
    encodeLength(message.sakkeData),
    message.sakkeData,
  );

  // One SRTP session with policy 0, no session data, and the key ID as its SPI (RFC 6043 §6.1.1).
  const sessions = csId === undefined ? [0, MAP.empty] : [1, MAP.genericId, csId, 0, 1, 0, 0, 0, 4, ...keyId];
  return Buffer.concat([
    Buffer.of(VERSION, SAKKE_MESSAGE, PAYLOAD.time, PRF_HMAC_SHA_256, ...keyId, ...sessions),
    ...payloads.flatMap(([, body], place) => [Buffer.of(payloads[place + 1]?.[0] ?? PAYLOAD.sign), body]),
    encodeInteger(ECCSI_SIGNATURE, 2),
  ]);
}

/** Security policies and extensions are skipped: the default profile is the only one we have. */
export function decodeKeyMessage(bytes: Buffer): KeyMessage {
  const reader = new Reader(bytes);
  reader.expect("version", VERSION);
  reader.expect("data type", SAKKE_MESSAGE);
  let next = reader.number(1);
  const prf = reader.number(1) & 0x7f;
  if (prf !== PRF_HMAC_SHA_256) throw unsupported("PRF", prf);
  const keyId = reader.number(4);
  const csId = readSessionMap(reader);

  const identities = new Map<number, Buffer>();
  let [timeMs, rand, sakkeData]: [number?, Buffer?, Buffer?] = [];
  while (next !== PAYLOAD.sign) {
    const type = next;
    if (type === 0) throw new MbmsError("MIKEY_MALFORMED", "the MIKEY message is not signed");
    next = reader.number(1);
    switch (type) {
      case PAYLOAD.time:
        reader.expect("timestamp type", TIME_NTP_UTC);
        timeMs = decodeNtpTime(reader.take(8));
        break;
      case PAYLOAD.rand:
        rand = reader.counted(1);
        break;
      case PAYLOAD.identity:
        identities.set(reader.take(2).readUInt8(), reader.counted(2));
        break;
      case PAYLOAD.sakke:
        reader.expect("SAKKE parameter set", SAKKE_PARAMETER_SET);
        reader.expect("SAKKE identity scheme", SCHEME_HASHED_UID);
        sakkeData = reader.counted(2);
        break;
      case PAYLOAD.policy:
      case PAYLOAD.extension:
        reader.take(type === PAYLOAD.policy ? 2 : 1);
        reader.counted(2);
        break;
      default:
        throw unsupported("payload type", type);
    }
  }
  reader.expect("signature type and length", ECCSI_SIGNATURE, 2);
  const signed = bytes.subarray(0, reader.offset);
  const signature = reader.take(ECCSI_SIGNATURE & 0xfff);
  if (reader.offset < bytes.length) {
    throw new MbmsError(
      "MIKEY_MALFORMED",
      `${bytes.length - reader.offset} octets follow the MIKEY signature`,
    );
  }
  if (timeMs === undefined || !rand || !sakkeData) {
    throw new MbmsError("MIKEY_MALFORMED", "the MIKEY message lacks its timestamp, RAND or SAKKE payload");
  }

  const party = (uriRole: number, uidRole: number, kmsRole: number): Party => {
    const [uri, uid, kms] = [uriRole, uidRole, kmsRole].map((role) => identities.get(role));
    return {
      ...(uri && { uri: uri.toString() }),
      ...(uid && { uid }),
      ...(kms && { kmsUri: kms.toString() }),
    };
  };
  const initiator = party(ROLE.initiator, ROLE.initiatorUid, ROLE.initiatorKms);
  const responder = party(ROLE.responder, ROLE.responderUid, ROLE.responderKms);
  return { keyId, csId, timeMs, rand, initiator, responder, sakkeData, signed, signature };
}

function readSessionMap(reader: Reader): number | undefined {
  const [count, type] = [reader.number(1), reader.number(1)];
  if (type === MAP.empty) return undefined;
  if (type === MAP.srtpId) {
    // Policy, SSRC and ROC for each; such sessions are numbered by their place, not as TS 33.180 does.
    reader.take(9 * count);
    return undefined;
  }
  if (type !== MAP.genericId) throw unsupported("CS ID map type", type);
  const csIds = Array.from({ length: count }, () => {
    const csId = reader.take(2).readUInt8();
    reader.take(reader.number(1) & 0x7f);
    reader.counted(2);
    reader.counted(1);
    return csId;
  });
  return csIds[0];
}

function encodeNtpTime(timeMs: number): Buffer {
  const ticks = ((BigInt(Math.floor(timeMs)) + BigInt(NTP_UNIX_OFFSET) * 1000n) << 32n) / 1000n;
  return encodeInteger(BigInt.asUintN(64, ticks), 8);
}

/** The seconds wrap in 2036: a clear top bit means the era after that. */
function decodeNtpTime(bytes: Buffer): number {
  const seconds = bytes.readUInt32BE();
  const sinceUnix = seconds + (seconds < 2 ** 31 ? 2 ** 32 : 0) - NTP_UNIX_OFFSET;
  return sinceUnix * 1000 + Math.min(999, Math.round((bytes.readUInt32BE(4) * 1000) / 2 ** 32));
}

function unsupported(what: string, value: number): MbmsError {
  return new MbmsError("MIKEY_UNSUPPORTED", `MIKEY ${what} ${value} is not supported`);
}

class Reader {
  offset = 0;
  readonly #bytes: Buffer;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  take(octets: number): Buffer {
    const end = this.offset + octets;
    if (end > this.#bytes.length) {
      throw new MbmsError(
        "MIKEY_MALFORMED",
        `the MIKEY message has ${this.#bytes.length} octets, want ${end}`,
      );
    }
    this.offset = end;
    return this.#bytes.subarray(end - octets, end);
  }

  number(octets: number): number {
    return this.take(octets).readUIntBE(0, octets);
  }

  /** A value that follows its own length. */
  counted(lengthOctets: number): Buffer {
    return this.take(this.number(lengthOctets));
  }

  expect(what: string, value: number, octets = 1): void {
    const found = this.number(octets);
    if (found !== value) throw unsupported(what, found);
  }
}
