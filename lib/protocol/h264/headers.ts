import { MbmsError } from "../errors.js";
import { NAL, nalType } from "./annex-b.js";
import { BitReader } from "./bit-reader.js";

/** As much of a sequence parameter set as it takes to order and time pictures. */
export interface Sps {
  readonly id: number;
  readonly separateColourPlanes: boolean;
  readonly frameNumBits: number;
  /** Present with `pic_order_cnt_type` 0, the type that encoders use when they reorder pictures. */
  readonly orderLsbBits: number | undefined;
  readonly framesOnly: boolean;
  /** Present if the stream states it. */
  readonly frameRate: number | undefined;
}

export interface SliceHeader {
  readonly sps: Sps;
  /** A field is half a frame. */
  readonly field: boolean;
  readonly orderLsb: number | undefined;
}

const PROFILES_WITH_CHROMA_FORMAT = new Set([44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244]);
const CHROMA_444 = 3;
const EXTENDED_SAR = 255;

/** H.264 §7.3.2.1.1. */
export function decodeSps(nal: Buffer): Sps {
  const read = new BitReader(nal);
  const profile = read.bits(8);
  read.bits(16); // Constraint flags and level.
  const id = read.unsigned(31);
  const separateColourPlanes = PROFILES_WITH_CHROMA_FORMAT.has(profile) && readChromaFormat(read);
  const frameNumBits = read.unsigned(12) + 4;
  const orderLsbBits = readOrderCoding(read);
  read.unsigned(); // max_num_ref_frames
  read.flag(); // gaps_in_frame_num_value_allowed_flag
  skipCodes(read, 2); // Width and height.
  const framesOnly = read.flag();
  read.bits(framesOnly ? 1 : 2); // mb_adaptive_frame_field_flag, direct_8x8_inference_flag
  if (read.flag()) skipCodes(read, 4); // Cropping.
  const frameRate = read.flag() ? readFrameRate(read) : undefined;
  return { id, separateColourPlanes, frameNumBits, orderLsbBits, framesOnly, frameRate };
}

/** The first two fields of a picture parameter set (H.264 §7.3.2.2). */
export function decodePpsIds(nal: Buffer): { readonly id: number; readonly spsId: number } {
  const read = new BitReader(nal);
  return { id: read.unsigned(255), spsId: read.unsigned(31) };
}

/** A slice header as far as `pic_order_cnt_lsb` (H.264 §7.3.3). */
export function decodeSliceHeader(nal: Buffer, spsOfPps: (ppsId: number) => Sps | undefined): SliceHeader {
  const read = new BitReader(nal);
  skipCodes(read, 2); // first_mb_in_slice, slice_type
  const ppsId = read.unsigned(255);
  const sps = spsOfPps(ppsId);
  if (!sps) throw new MbmsError("H264_MALFORMED", `H.264 slice names the unknown parameter set ${ppsId}`);
  read.bits((sps.separateColourPlanes ? 2 : 0) + sps.frameNumBits);
  const field = !sps.framesOnly && read.flag();
  if (field) read.flag(); // bottom_field_flag
  if (nalType(nal) === NAL.idrSlice) read.unsigned(); // idr_pic_id
  return { sps, field, orderLsb: sps.orderLsbBits === undefined ? undefined : read.bits(sps.orderLsbBits) };
}

function skipCodes(read: BitReader, count: number): void {
  for (let i = 0; i < count; i++) read.unsigned();
}

/** Returns `separate_colour_plane_flag`. */
function readChromaFormat(read: BitReader): boolean {
  const format = read.unsigned(CHROMA_444);
  const separate = format === CHROMA_444 && read.flag();
  skipCodes(read, 2); // Bit depths.
  read.flag(); // qpprime_y_zero_transform_bypass_flag
  if (!read.flag()) return separate;
  for (let list = 0; list < (format === CHROMA_444 ? 12 : 8); list++) {
    if (read.flag()) skipScalingList(read, list < 6 ? 16 : 64);
  }
  return separate;
}

/** H.264 §7.3.2.1.1.1: a scale of zero ends the list early. */
function skipScalingList(read: BitReader, size: number): void {
  for (let i = 0, scale = 8; i < size && scale !== 0; i++) scale = (scale + read.signed()) & 0xff;
}

function readOrderCoding(read: BitReader): number | undefined {
  const type = read.unsigned(2);
  if (type === 0) return read.unsigned(12) + 4;
  if (type === 1) {
    read.flag(); // delta_pic_order_always_zero_flag
    skipCodes(read, 2);
    skipCodes(read, read.unsigned(255));
  }
  return undefined;
}

/** The video usability information as far as its timing (H.264 Annex E.1.1). A frame lasts two ticks. */
function readFrameRate(read: BitReader): number | undefined {
  if (read.flag() && read.bits(8) === EXTENDED_SAR) read.bits(32);
  if (read.flag()) read.flag(); // Overscan.
  if (read.flag()) {
    read.bits(4); // Video format and range.
    if (read.flag()) read.bits(24); // Colour description.
  }
  if (read.flag()) skipCodes(read, 2); // Chroma location.
  if (!read.flag()) return undefined;
  const unitsInTick = read.bits(32);
  const timeScale = read.bits(32);
  return unitsInTick > 0 && timeScale > 0 ? timeScale / (2 * unitsInTick) : undefined;
}
