/**
 * MBMS streaming FEC (TS 26.346 §8.2.2, as RFC 6681 §5 and §6 restate it).
 *
 *     entry in a block   | flow (1) | length (2) | UDP payload | zeros up to a whole symbol |
 *     source packet      | UDP payload | SBN (2) | ESI (2) |
 *     repair packet      | SBN (2) | ESI (2) | SBL (2) | whole symbols |
 */
import { MbmsError } from "../errors.js";
import { MAX_SOURCE_SYMBOLS, MIN_SOURCE_SYMBOLS } from "./raptor/code.js";

/** Flow IDs (TS 24.581 §10.4). */
export const FEC_FLOW = { video: 1, audio: 2 } as const;

export const SOURCE_ID_OCTETS = 4;
export const REPAIR_ID_OCTETS = 6;
export const ENTRY_HEADER_OCTETS = 3;

/** The Object Transmission Information: what a receiver must be told before it can decode. */
export interface FecOti {
  readonly symbolSize: number;
  readonly maxSourceSymbols: number;
}

export interface RepairPacket {
  readonly sbn: number;
  /** The ESI of the first symbol. */
  readonly esi: number;
  readonly sourceSymbols: number;
  readonly symbols: Buffer;
}

export function checkFecOti({ symbolSize, maxSourceSymbols }: FecOti): void {
  if (!Number.isInteger(symbolSize) || symbolSize < 1 || symbolSize > 0xffff) {
    throw new MbmsError("FEC_OTI_INVALID", `FEC symbol size is ${symbolSize}, want 1 to 65535`);
  }
  if (
    !Number.isInteger(maxSourceSymbols) ||
    maxSourceSymbols < MIN_SOURCE_SYMBOLS ||
    maxSourceSymbols > MAX_SOURCE_SYMBOLS
  ) {
    throw new MbmsError(
      "FEC_OTI_INVALID",
      `largest FEC block is ${maxSourceSymbols} symbols, want 4 to 8192`,
    );
  }
}

export function encodeFecOti(oti: FecOti): Buffer {
  checkFecOti(oti);
  const bytes = Buffer.alloc(4);
  bytes.writeUInt16BE(oti.symbolSize, 0);
  bytes.writeUInt16BE(oti.maxSourceSymbols, 2);
  return bytes;
}

export function decodeFecOti(bytes: Buffer): FecOti {
  if (bytes.length !== 4)
    throw new MbmsError("FEC_OTI_MALFORMED", `FEC OTI has ${bytes.length} octets, want 4`);
  const oti = { symbolSize: bytes.readUInt16BE(0), maxSourceSymbols: bytes.readUInt16BE(2) };
  checkFecOti(oti);
  return oti;
}

/** The symbols that a UDP payload of `length` octets takes in a block. */
export function entrySymbols(length: number, symbolSize: number): number {
  return Math.ceil((length + ENTRY_HEADER_OCTETS) / symbolSize);
}

/** Writes an entry into `block` at octet `at`, and returns where it ends. */
export function writeEntry(
  block: Buffer,
  at: number,
  symbolSize: number,
  flow: number,
  from: Buffer,
  offset: number,
  length: number,
): number {
  const end = at + entrySymbols(length, symbolSize) * symbolSize;
  block[at] = flow;
  block[at + 1] = length >> 8;
  block[at + 2] = length;
  from.copy(block, at + ENTRY_HEADER_OCTETS, offset, offset + length);
  for (let padding = at + ENTRY_HEADER_OCTETS + length; padding < end; padding++) block[padding] = 0;
  return end;
}

export function encodeRepairPacket({ sbn, esi, sourceSymbols, symbols }: RepairPacket): Buffer {
  const packet = Buffer.allocUnsafe(REPAIR_ID_OCTETS + symbols.length);
  packet.writeUInt16BE(sbn, 0);
  packet.writeUInt16BE(esi, 2);
  packet.writeUInt16BE(sourceSymbols, 4);
  packet.set(symbols, REPAIR_ID_OCTETS);
  return packet;
}

/** Reads a repair packet, or returns nothing if it cannot belong to a stream with this OTI. */
export function decodeRepairPacket(datagram: Buffer, oti: FecOti): RepairPacket | undefined {
  const count = (datagram.length - REPAIR_ID_OCTETS) / oti.symbolSize;
  if (count < 1 || !Number.isInteger(count)) return undefined;
  const esi = datagram.readUInt16BE(2);
  const sourceSymbols = datagram.readUInt16BE(4);
  if (sourceSymbols < MIN_SOURCE_SYMBOLS || sourceSymbols > oti.maxSourceSymbols) return undefined;
  if (esi < sourceSymbols || esi + count > 0x10000) return undefined;
  return { sbn: datagram.readUInt16BE(0), esi, sourceSymbols, symbols: datagram.subarray(REPAIR_ID_OCTETS) };
}
