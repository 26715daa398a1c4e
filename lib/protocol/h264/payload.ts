import { MbmsError } from "../errors.js";
import { NAL, nalType } from "./annex-b.js";

/** The RTP clock of H.264 (RFC 6184 §5.1). */
export const H264_CLOCK_HZ = 90_000;

/** What one RTP payload holds. */
export type H264Payload =
  | { readonly kind: "units"; readonly nalUnits: readonly Buffer[] }
  | {
      readonly kind: "fragment";
      /** The first octet of the whole NAL unit. */
      readonly nalHeader: number;
      readonly start: boolean;
      readonly end: boolean;
      readonly data: Buffer;
    };

const FU_HEADER_OCTETS = 2;
const FU_START = 0x80;
const FU_END = 0x40;
const SIZE_OCTETS = 2;

/**
 * Cuts one access unit into RTP payloads for the non-interleaved mode (RFC 6184 §6.3). The last takes the
 * marker bit.
 *
 *     single   | F NRI type | data                                     §5.6
 *     STAP-A   | F NRI  24  | size | NAL unit | size | NAL unit ...    §5.7.1
 *     FU-A     | F NRI  28  | S E R type | part of the data            §5.8
 */
export function encodeH264Payloads(nalUnits: readonly Buffer[], maxOctets: number): Buffer[] {
  if (maxOctets <= FU_HEADER_OCTETS || maxOctets > 0xffff) {
    throw new MbmsError("H264_PAYLOAD_SIZE_INVALID", `payload limit is ${maxOctets}, want 3 to 65535 octets`);
  }
  const payloads: Buffer[] = [];
  let batch: Buffer[] = [];
  let batchOctets = 1;
  const flush = (): void => {
    if (batch.length > 1) payloads.push(aggregate(batch, batchOctets));
    else payloads.push(...batch);
    batch = [];
    batchOctets = 1;
  };
  for (const nal of nalUnits) {
    if (batchOctets + SIZE_OCTETS + nal.length > maxOctets) flush();
    if (nal.length > maxOctets) {
      for (const part of fragment(nal, maxOctets - FU_HEADER_OCTETS)) payloads.push(part);
    } else {
      batch.push(nal);
      batchOctets += SIZE_OCTETS + nal.length;
    }
  }
  flush();
  return payloads;
}

export function decodeH264Payload(payload: Buffer): H264Payload {
  const type = nalType(payload);
  if (type > 0 && type < NAL.stapA) return { kind: "units", nalUnits: [payload] };
  if (type === NAL.stapA) return { kind: "units", nalUnits: splitAggregate(payload) };
  if (type !== NAL.fuA) {
    throw new MbmsError(
      "H264_PAYLOAD_UNSUPPORTED",
      `payload type ${type} is not of the non-interleaved mode`,
    );
  }
  if (payload.length < FU_HEADER_OCTETS) throw new MbmsError("H264_MALFORMED", "FU-A has no FU header");
  const flags = payload.readUInt8(1);
  return {
    kind: "fragment",
    nalHeader: (payload.readUInt8(0) & 0xe0) | (flags & 0x1f),
    start: (flags & FU_START) !== 0,
    end: (flags & FU_END) !== 0,
    data: payload.subarray(FU_HEADER_OCTETS),
  };
}

function aggregate(nalUnits: readonly Buffer[], octets: number): Buffer {
  const payload = Buffer.alloc(octets);
  let importance = 0;
  let at = 1;
  for (const nal of nalUnits) {
    importance = Math.max(importance, nal.readUInt8(0) & 0x60);
    at = payload.writeUInt16BE(nal.length, at);
    at += nal.copy(payload, at);
  }
  payload.writeUInt8(importance | NAL.stapA, 0);
  return payload;
}

function splitAggregate(payload: Buffer): Buffer[] {
  const nalUnits: Buffer[] = [];
  for (let at = 1; at < payload.length; ) {
    const start = at + SIZE_OCTETS;
    const size = start <= payload.length ? payload.readUInt16BE(at) : 0;
    at = start + size;
    if (size === 0 || at > payload.length) {
      throw new MbmsError("H264_MALFORMED", `STAP-A of ${payload.length} octets has a unit of ${size}`);
    }
    nalUnits.push(payload.subarray(start, at));
  }
  return nalUnits;
}

function* fragment(nal: Buffer, partOctets: number): Generator<Buffer> {
  const indicator = (nal.readUInt8(0) & 0xe0) | NAL.fuA;
  for (let at = 1; at < nal.length; at += partOctets) {
    const flags = (at === 1 ? FU_START : 0) | (at + partOctets >= nal.length ? FU_END : 0) | nalType(nal);
    yield Buffer.concat([Buffer.from([indicator, flags]), nal.subarray(at, at + partOctets)]);
  }
}
