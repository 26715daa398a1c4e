import { LINK_TYPE } from "./link-layer.js";

export const PCAP_MAGIC = 0xa1b2c3d4;
export const PCAP_HEADER_OCTETS = 24;
export const PCAP_RECORD_HEADER_OCTETS = 16;

const SNAP_LENGTH = 262_144;

/** The start of a pcap file of raw IP packets, with times in microseconds. */
export function encodePcapHeader(): Buffer {
  const header = Buffer.alloc(PCAP_HEADER_OCTETS);
  header.writeUInt32LE(PCAP_MAGIC, 0);
  header.writeUInt16LE(2, 4);
  header.writeUInt16LE(4, 6);
  header.writeUInt32LE(SNAP_LENGTH, 16);
  header.writeUInt32LE(LINK_TYPE.raw, 20);
  return header;
}

/** One packet, copied. `timeMs` counts from 1970 and may have a fraction. */
export function encodePcapRecord(timeMs: number, ipPacket: Buffer): Buffer {
  const record = Buffer.allocUnsafe(PCAP_RECORD_HEADER_OCTETS + ipPacket.length);
  const microseconds = Math.round(timeMs * 1000);
  record.writeUInt32LE(Math.floor(microseconds / 1e6), 0);
  record.writeUInt32LE(microseconds % 1e6, 4);
  record.writeUInt32LE(ipPacket.length, 8);
  record.writeUInt32LE(ipPacket.length, 12);
  ipPacket.copy(record, PCAP_RECORD_HEADER_OCTETS);
  return record;
}
