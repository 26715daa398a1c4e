import { MbmsError } from "../errors.js";

/** The values of `nal_unit_type` that we tell apart (H.264 table 7-1, RFC 6184 table 1). */
export const NAL = {
  slice: 1,
  partitionA: 2,
  idrSlice: 5,
  sei: 6,
  sps: 7,
  pps: 8,
  delimiter: 9,
  stapA: 24,
  fuA: 28,
} as const;

const START_CODE = Buffer.from([0, 0, 1]);
const LONG_START_CODE = Buffer.from([0, 0, 0, 1]);

export function nalType(nal: Buffer): number {
  return (nal[0] ?? 0) & 0x1f;
}

/** Whether the bytes begin as a byte stream does: two or more zeros, then a one (H.264 Annex B.1). */
export function startsAsAnnexB(bytes: Buffer): boolean {
  const first = bytes.findIndex((octet) => octet !== 0);
  return first >= 2 && bytes[first] === 1;
}

/** The NAL units of a byte stream, as views of it. Zeros before a start code are padding (Annex B.2). */
export function decodeAnnexB(bytes: Buffer): Buffer[] {
  if (!startsAsAnnexB(bytes)) {
    throw new MbmsError("H264_MALFORMED", "the data does not begin with an H.264 start code (00 00 01)");
  }
  const units: Buffer[] = [];
  for (let at = bytes.indexOf(START_CODE); at !== -1; ) {
    const start = at + START_CODE.length;
    at = bytes.indexOf(START_CODE, start);
    let end = at === -1 ? bytes.length : at;
    while (end > start && bytes[end - 1] === 0) end--;
    if (end > start) units.push(bytes.subarray(start, end));
  }
  return units;
}

export function encodeAnnexB(units: readonly Buffer[]): Buffer {
  return Buffer.concat(units.flatMap((unit) => [LONG_START_CODE, unit]));
}
