import { MbmsError } from "../errors.js";
import { decodeAnnexB, NAL, nalType } from "./annex-b.js";
import { decodePpsIds, decodeSliceHeader, decodeSps, type SliceHeader, type Sps } from "./headers.js";

/** One coded picture with the parameter sets and messages that come before it. */
export interface AccessUnit {
  readonly nalUnits: readonly Buffer[];
  /** Its place in display order, from 0. With B-frames that differs from its place in the stream. */
  readonly displayIndex: number;
}

export interface H264Stream {
  /** In decoding order. */
  readonly accessUnits: readonly AccessUnit[];
  /** Access units a second. */
  readonly pictureRate: number;
}

interface Picture {
  readonly nalUnits: Buffer[];
  /** Counts the points at which the order count starts again. */
  readonly run: number;
  readonly order: number;
  readonly header: SliceHeader | undefined;
}

const DEFAULT_FRAME_RATE = 25;
/** Encoders with a variable rate put their time base, such as 90,000, where the frame rate goes. */
const MAX_FRAME_RATE = 300;
/** Types that begin an access unit when they follow a slice (H.264 §7.4.1.2.3). Type 14 goes with its slice. */
const LEADING_TYPES = new Set<number>([NAL.sei, NAL.sps, NAL.pps, NAL.delimiter, 15, 16, 17, 18]);
const LAST_SPECIFIED_TYPE = 23;

/**
 * Reads a byte stream into access units. NAL units of the unspecified types 0 and 24 to 31 are left out:
 * decoders ignore them, and RTP has other uses for those numbers. A picture whose headers cannot be read
 * is kept, and shown where it stands.
 */
export function decodeH264Stream(bytes: Buffer): H264Stream {
  const units = decodeAnnexB(bytes).filter((nal) => nalType(nal) > 0 && nalType(nal) <= LAST_SPECIFIED_TYPE);
  if (units.some((nal) => nal.readInt8(0) < 0)) {
    throw new MbmsError(
      "H264_MALFORMED",
      "the data has start codes but is not H.264: a forbidden bit is set",
    );
  }
  const pictures = orderPictures(groupPictures(units));
  const header = pictures.find((picture) => picture.header)?.header;
  if (!header) throw new MbmsError("H264_MALFORMED", "the data has no H.264 picture with its parameter sets");

  const shown = pictures.toSorted((a, b) => a.run - b.run || a.order - b.order);
  const places = new Map(shown.map((picture, place) => [picture, place]));
  const stated = header.sps.frameRate ?? DEFAULT_FRAME_RATE;
  return {
    accessUnits: pictures.map((picture) => ({
      nalUnits: picture.nalUnits,
      displayIndex: places.get(picture) ?? 0,
    })),
    pictureRate: (stated > MAX_FRAME_RATE ? DEFAULT_FRAME_RATE : stated) * (header.field ? 2 : 1),
  };
}

function hasSliceHeader(nal: Buffer): boolean {
  const type = nalType(nal);
  return type === NAL.slice || type === NAL.partitionA || type === NAL.idrSlice;
}

/** A picture is taken to begin at the slice whose `first_mb_in_slice` is 0, coded as a single one bit. */
function groupPictures(units: readonly Buffer[]): Buffer[][] {
  const groups: Buffer[][] = [];
  let current: Buffer[] = [];
  let hasSlice = false;
  for (const nal of units) {
    const isSlice = hasSliceHeader(nal);
    if (hasSlice && (isSlice ? (nal[1] ?? 0) >= 0x80 : LEADING_TYPES.has(nalType(nal)))) {
      groups.push(current);
      current = [];
      hasSlice = false;
    }
    current.push(nal);
    hasSlice ||= isSlice;
  }
  if (hasSlice) groups.push(current);
  else if (groups.length > 0) groups.push((groups.pop() ?? []).concat(current));
  return groups;
}

/** Works out picture order counts of type 0 (H.264 §8.2.1.1). Other pictures stay in stream order. */
function orderPictures(groups: readonly Buffer[][]): Picture[] {
  const spsById = new Map<number, Sps>();
  const spsIdByPps = new Map<number, number>();
  let run = 0;
  let reference = 0;
  return groups.map((nalUnits) => {
    const slice = nalUnits.find(hasSliceHeader) ?? Buffer.alloc(1);
    const header = unlessMalformed(() => {
      for (const nal of nalUnits) {
        if (nalType(nal) === NAL.sps) {
          const sps = decodeSps(nal);
          spsById.set(sps.id, sps);
        } else if (nalType(nal) === NAL.pps) {
          const { id, spsId } = decodePpsIds(nal);
          spsIdByPps.set(id, spsId);
        }
      }
      return decodeSliceHeader(slice, (ppsId) => spsById.get(spsIdByPps.get(ppsId) ?? -1));
    });
    if (header?.orderLsb === undefined) return { nalUnits, header, run: ++run, order: -Infinity };
    if (nalType(slice) === NAL.idrSlice) {
      run++;
      reference = 0;
    }
    const range = 2 ** (header.sps.orderLsbBits ?? 0);
    const ahead = (((header.orderLsb - reference) % range) + range) % range;
    const order = reference + (ahead > range / 2 ? ahead - range : ahead);
    if ((slice.readUInt8(0) & 0x60) !== 0) reference = order;
    return { nalUnits, header, run, order };
  });
}

function unlessMalformed<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof MbmsError) return undefined;
    throw error;
  }
}
