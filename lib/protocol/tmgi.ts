import { MbmsError } from "./errors.js";

export interface Plmn {
  readonly mcc: string;
  /** A string because "01" and "001" are different networks. */
  readonly mnc: string;
}

export interface Tmgi {
  readonly serviceId: number;
  /** Left out, the TMGI belongs to the network that the handset is on. */
  readonly plmn?: Plmn;
}

const SERVICE_ID_OCTETS = 3;
const FULL_OCTETS = 6;

/**
 * Decodes the value part of a TMGI (TS 24.581 §9.3.3.4, after TS 24.008 §10.5.6.13).
 *
 *     octet   high nibble     low nibble
 *      0-2  |        MBMS service ID        |
 *       3   |  MCC digit 2  |  MCC digit 1  |  octets 3-5 are optional
 *       4   |  MNC digit 3  |  MCC digit 3  |  0xF if the MNC has two digits
 *       5   |  MNC digit 2  |  MNC digit 1  |
 */
export function decodeTmgi(bytes: Buffer): Tmgi {
  if (bytes.length !== SERVICE_ID_OCTETS && bytes.length !== FULL_OCTETS) {
    throw new MbmsError("TMGI_MALFORMED", `TMGI has ${bytes.length} octets, want 3 or 6`);
  }
  const serviceId = bytes.readUIntBE(0, SERVICE_ID_OCTETS);
  if (bytes.length === SERVICE_ID_OCTETS) return { serviceId };

  const nibbles = bytes.toString("hex", SERVICE_ID_OCTETS);
  const digits = (...places: number[]): string => places.map((place) => nibbles.charAt(place)).join("");
  const plmn = { mcc: digits(1, 0, 3), mnc: digits(5, 4, 2).replace(/f$/, "") };
  if (!isPlmn(plmn)) throw new MbmsError("TMGI_MALFORMED", `TMGI PLMN 0x${nibbles} is not decimal digits`);
  return { serviceId, plmn };
}

export function encodeTmgi(tmgi: Tmgi): Buffer {
  return Buffer.from(formatTmgi(tmgi), "hex");
}

/** Reads the octets written as 6 or 12 hex digits, the form of SIP bodies and of our API. */
export function parseTmgi(text: string): Tmgi {
  if (!/^([0-9a-f]{6}){1,2}$/i.test(text)) {
    const got = JSON.stringify(text.slice(0, 40));
    throw new MbmsError("TMGI_MALFORMED", `TMGI ${got} is not 6 or 12 hex digits, such as 00000100f110`);
  }
  return decodeTmgi(Buffer.from(text, "hex"));
}

/** The octets in lower-case hex. Equal TMGIs give equal text. */
export function formatTmgi({ serviceId, plmn }: Tmgi): string {
  if (!Number.isInteger(serviceId) || serviceId < 0 || serviceId > 0xffffff) {
    throw new MbmsError("TMGI_INVALID", `MBMS service ID ${serviceId} does not fit 3 octets`);
  }
  const service = serviceId.toString(16).padStart(6, "0");
  if (!plmn) return service;
  if (!isPlmn(plmn)) {
    throw new MbmsError("TMGI_INVALID", `PLMN ${plmn.mcc}-${plmn.mnc} needs 3 digits, then 2 or 3`);
  }
  const digits = plmn.mcc + plmn.mnc.padEnd(3, "f");
  return service + [1, 0, 5, 2, 4, 3].map((place) => digits.charAt(place)).join("");
}

/** Whether both can name the same bearer. One without a PLMN matches on the service ID alone. */
export function tmgiMatches(a: Tmgi, b: Tmgi): boolean {
  if (a.serviceId !== b.serviceId) return false;
  return !a.plmn || !b.plmn || (a.plmn.mcc === b.plmn.mcc && a.plmn.mnc === b.plmn.mnc);
}

function isPlmn({ mcc, mnc }: Plmn): boolean {
  return /^\d{3}$/.test(mcc) && /^\d{2,3}$/.test(mnc);
}
