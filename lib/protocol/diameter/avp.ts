import { decodeIp, encodeIp } from "../address.js";
import { MbmsError } from "../errors.js";

/** An attribute-value pair whose data is not yet interpreted. */
export interface Avp {
  readonly code: number;
  /** 0 for an AVP of the IETF, which has no vendor field. */
  readonly vendorId: number;
  readonly mandatory: boolean;
  readonly data: Buffer;
}

/** How a value is laid out in an AVP's data (RFC 6733 §4.2, §4.3). */
export interface AvpFormat<T> {
  encode(value: T): Buffer;
  decode(data: Buffer): T;
}

/** One dictionary entry. */
export interface AvpType<T> {
  readonly name: string;
  readonly code: number;
  readonly vendorId: number;
  readonly mandatory: boolean;
  readonly format: AvpFormat<T>;
}

const VENDOR_FLAG = 0x80;
const MANDATORY_FLAG = 0x40;
const MAX_LENGTH = 0xffffff;

const headerOctets = (hasVendor: boolean): number => (hasVendor ? 12 : 8);
const padded = (length: number): number => (length + 3) & ~3;

/**
 * Decodes a sequence of AVPs (RFC 6733 §4.1). Grouped data stays closed until it is read, so the depth
 * of nesting is that of our dictionary and not the sender's choice.
 *
 *     | code (4) | V M P r r r r r | length (3) | vendor (4, with V) | data | zeros to a multiple of 4 |
 */
export function decodeAvps(bytes: Buffer): Avp[] {
  const avps: Avp[] = [];
  for (let at = 0; at < bytes.length; ) {
    const left = bytes.length - at;
    if (left < headerOctets(false)) throw malformed(`${left} octets are left, too few for an AVP`);
    const code = bytes.readUInt32BE(at);
    const flags = bytes.readUInt8(at + 4);
    const length = bytes.readUIntBE(at + 5, 3);
    const hasVendor = (flags & VENDOR_FLAG) !== 0;
    if (length < headerOctets(hasVendor) || length > left) {
      throw malformed(`AVP ${code} claims ${length} octets where ${left} are left`);
    }
    avps.push({
      code,
      vendorId: hasVendor ? bytes.readUInt32BE(at + 8) : 0,
      mandatory: (flags & MANDATORY_FLAG) !== 0,
      data: bytes.subarray(at + headerOctets(hasVendor), at + length),
    });
    at += padded(length);
  }
  return avps;
}

export function encodeAvps(avps: readonly Avp[]): Buffer {
  return Buffer.concat(avps.map(encodeAvp));
}

function encodeAvp({ code, vendorId, mandatory, data }: Avp): Buffer {
  const header = headerOctets(vendorId !== 0);
  const length = header + data.length;
  if (length > MAX_LENGTH) throw new MbmsError("DIAMETER_TOO_LARGE", `AVP ${code} has ${length} octets`);
  const bytes = Buffer.alloc(padded(length));
  bytes.writeUInt32BE(code, 0);
  bytes.writeUInt8((vendorId === 0 ? 0 : VENDOR_FLAG) | (mandatory ? MANDATORY_FLAG : 0), 4);
  bytes.writeUIntBE(length, 5, 3);
  if (vendorId !== 0) bytes.writeUInt32BE(vendorId, 8);
  data.copy(bytes, header);
  return bytes;
}

export function avp<T>({ code, vendorId, mandatory, format }: AvpType<T>, value: T): Avp {
  return { code, vendorId, mandatory, data: format.encode(value) };
}

export function optionalAvp<T>(type: AvpType<T>, value: T | undefined): Avp[] {
  return value === undefined ? [] : [avp(type, value)];
}

export function repeatedAvp<T>(type: AvpType<T>, values: readonly T[] = []): Avp[] {
  return values.map((value) => avp(type, value));
}

/** Peers disagree on M bits, so an AVP is known by its code and vendor alone. */
export function isOfType(candidate: Avp, { code, vendorId }: Pick<Avp, "code" | "vendorId">): boolean {
  return candidate.code === code && candidate.vendorId === vendorId;
}

export function readRepeated<T>(avps: readonly Avp[], type: AvpType<T>): T[] {
  return avps.filter((candidate) => isOfType(candidate, type)).map(({ data }) => decodeAs(type, data));
}

export function readOptional<T>(avps: readonly Avp[], type: AvpType<T>): T | undefined {
  const found = avps.find((candidate) => isOfType(candidate, type));
  return found && decodeAs(type, found.data);
}

export function readRequired<T>(avps: readonly Avp[], type: AvpType<T>): T {
  const value = readOptional(avps, type);
  if (value === undefined) throw new MbmsError("DIAMETER_AVP_NOT_FOUND", `${type.name} is missing`);
  return value;
}

function decodeAs<T>(type: AvpType<T>, data: Buffer): T {
  try {
    return type.format.decode(data);
  } catch (error) {
    if (!(error instanceof MbmsError)) throw error;
    throw new MbmsError(error.reason, `${type.name}: ${error.message}`, { cause: error });
  }
}

export function malformed(message: string): MbmsError {
  return new MbmsError("DIAMETER_MALFORMED", message);
}

/** A big-endian unsigned integer of exactly so many octets. */
export function unsigned(octets: number): AvpFormat<number> {
  return {
    encode(value) {
      if (!Number.isInteger(value) || value < 0 || value >= 2 ** (8 * octets)) {
        throw new MbmsError("DIAMETER_VALUE_INVALID", `${value} does not fit ${octets} octets`);
      }
      const data = Buffer.alloc(octets);
      data.writeUIntBE(value, 0, octets);
      return data;
    },
    decode(data) {
      if (data.length !== octets) throw malformed(`${data.length} octets, want ${octets}`);
      return data.readUIntBE(0, octets);
    },
  };
}

/** Also serves for Enumerated, none of whose values here is negative. */
export const UNSIGNED32 = unsigned(4);

/** UTF8String and DiameterIdentity. */
export const TEXT: AvpFormat<string> = {
  encode: (value) => Buffer.from(value, "utf8"),
  decode: (data) => data.toString("utf8"),
};

export const GROUPED: AvpFormat<readonly Avp[]> = { encode: encodeAvps, decode: decodeAvps };

/** Address: a family of two octets, 1 for IPv4 and 2 for IPv6, then the address. */
export const ADDRESS: AvpFormat<string> = {
  encode(host) {
    const octets = encodeIp(host);
    return Buffer.concat([Buffer.of(0, octets.length === 4 ? 1 : 2), octets]);
  },
  decode(data) {
    const family = data.length >= 2 ? data.readUInt16BE(0) : 0;
    if (!(family === 1 && data.length === 6) && !(family === 2 && data.length === 18)) {
      throw malformed(`family ${family} in ${data.length} octets is neither IPv4 nor IPv6`);
    }
    return decodeIp(data.subarray(2));
  },
};

/** A Grouped AVP read into, and written from, a plain value. */
export function groupOf<T>(write: (value: T) => Avp[], read: (avps: readonly Avp[]) => T): AvpFormat<T> {
  return { encode: (value) => encodeAvps(write(value)), decode: (data) => read(decodeAvps(data)) };
}
