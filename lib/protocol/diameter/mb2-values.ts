import { MbmsError } from "../errors.js";
import { decodeTmgi, encodeTmgi, formatTmgi, parseTmgi } from "../tmgi.js";
import { type AvpFormat, malformed, unsigned } from "./avp.js";

// The octet strings that MB2-C borrows from TS 29.061.

const MAX_SERVICE_AREAS = 256;
const DAY_S = 86_400;
const MAX_DAYS = 18;
const UNSIGNED16 = unsigned(2);
const UNSIGNED24 = unsigned(3);

/** A TMGI as 12 hex digits. On MB2-C it always has its PLMN. */
export const TMGI: AvpFormat<string> = {
  encode(text) {
    const tmgi = parseTmgi(text);
    if (!tmgi.plmn) throw new MbmsError("TMGI_INVALID", `TMGI ${text} lacks the PLMN that MB2-C needs`);
    return encodeTmgi(tmgi);
  },
  decode(data) {
    if (data.length !== 6) throw malformed(`${data.length} octets, want 6`);
    return formatTmgi(decodeTmgi(data));
  },
};

export const FLOW_ID = UNSIGNED16;

/** `| count - 1 (1) | code (2) | code (2) ...` */
export const SERVICE_AREAS: AvpFormat<readonly number[]> = {
  encode(codes) {
    if (codes.length < 1 || codes.length > MAX_SERVICE_AREAS) {
      throw new MbmsError("DIAMETER_VALUE_INVALID", `${codes.length} service areas, want 1 to 256`);
    }
    return Buffer.concat([Buffer.of(codes.length - 1), ...codes.map((code) => UNSIGNED16.encode(code))]);
  },
  decode(data) {
    const count = (data[0] ?? 0) + 1;
    if (data.length !== 1 + 2 * count) throw malformed(`${data.length} octets for ${count} service areas`);
    return Array.from({ length: count }, (_, index) => data.readUInt16BE(1 + 2 * index));
  },
};

/** A duration in seconds, as `| seconds (17 bits) | days (7 bits) |`. All zeros is Infinity. */
export const DURATION_S: AvpFormat<number> = {
  encode(totalS) {
    if (totalS === Infinity) return UNSIGNED24.encode(0);
    if (!Number.isInteger(totalS) || totalS < 1 || totalS > (MAX_DAYS + 1) * DAY_S) {
      throw new MbmsError("DIAMETER_VALUE_INVALID", `${totalS} s is not from 1 s to 19 days`);
    }
    const days = Math.min(MAX_DAYS, Math.floor(totalS / DAY_S));
    return UNSIGNED24.encode((totalS - days * DAY_S) * 128 + days);
  },
  decode(data) {
    const bits = UNSIGNED24.decode(data);
    return bits === 0 ? Infinity : (bits >>> 7) + (bits & 0x7f) * DAY_S;
  },
};
