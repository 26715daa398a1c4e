import { createHash } from "node:crypto";

export function sha256(...parts: Uint8Array[]): Buffer {
  return createHash("sha256").update(Buffer.concat(parts)).digest();
}

export function decodeInteger(bytes: Buffer): bigint {
  return bytes.length === 0 ? 0n : BigInt(`0x${bytes.toString("hex")}`);
}

/** Big-endian in `octets`, or else in the fewest that hold it. */
export function encodeInteger(value: bigint | number, octets?: number): Buffer {
  const digits = value.toString(16);
  return Buffer.from(digits.padStart(2 * (octets ?? Math.ceil(digits.length / 2)), "0"), "hex");
}
