import { expect } from "vitest";
import type { KeyValue } from "../../lib/api/generated/mcxcast/v1/key.js";
import { formatKeyId, readSrtcpTrailer, type TrafficKey } from "../../lib/protocol/srtp/index.js";

export function valueOf({ key, keyId, rand }: TrafficKey): KeyValue {
  return { key, keyId: formatKeyId(keyId), rand };
}

/** An RTCP receiver report without report blocks. */
export function report(ssrc: number): Buffer {
  const packet = Buffer.from("80c9000100000000", "hex");
  packet.writeUInt32BE(ssrc, 4);
  return packet;
}

export function trailerOf(packet: Buffer | undefined) {
  const trailer = packet && readSrtcpTrailer(packet);
  if (!trailer) throw new Error("nothing was protected");
  return trailer;
}

export const failure = (reason: string) => expect.objectContaining({ reason });
