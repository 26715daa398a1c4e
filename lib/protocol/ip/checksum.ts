/** Adds octets to a running Internet checksum as big-endian 16-bit words (RFC 1071). */
export function addToChecksum(sum: number, bytes: Uint8Array, start: number, end: number): number {
  // A packet has at most 2^16 octets, so neither half leaves the small integers.
  let high = 0;
  let low = 0;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    high += (bytes[at] ?? 0) + (bytes[at + 2] ?? 0);
    low += (bytes[at + 1] ?? 0) + (bytes[at + 3] ?? 0);
  }
  if (at < end) high += bytes[at] ?? 0;
  if (at + 1 < end) low += bytes[at + 1] ?? 0;
  if (at + 2 < end) high += bytes[at + 2] ?? 0;
  return sum + ((high & 0xff) << 8) + (high >>> 8) + low;
}

/** The checksum field for a running sum. Over data that includes a correct field, it is zero. */
export function finishChecksum(sum: number): number {
  const folded = (sum & 0xffff) + (sum >>> 16);
  return ~((folded & 0xffff) + (folded >>> 16)) & 0xffff;
}
