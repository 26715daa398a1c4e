// Senders write batch after batch into one buffer, so its view is made once.
let viewed: Uint8Array | undefined;
let lastView: DataView = new DataView(new ArrayBuffer(0));

/** Adds octets to a running Internet checksum as big-endian 16-bit words (RFC 1071). */
export function addToChecksum(sum: number, bytes: Uint8Array, start: number, end: number): number {
  if (bytes !== viewed || bytes.length !== lastView.byteLength) {
    lastView = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    viewed = bytes;
  }
  const view = lastView;
  // A packet has at most 2^16 octets, so neither half leaves the small integers.
  let high = 0;
  let low = 0;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    const first = view.getInt32(at);
    const second = view.getInt32(at + 4);
    high = (high + (first >>> 16) + (second >>> 16)) | 0;
    low = (low + (first & 0xffff) + (second & 0xffff)) | 0;
  }
  for (; at + 2 <= end; at += 2) low += view.getUint16(at);
  if (at < end) high += view.getUint8(at) << 8;
  return sum + (high & 0xffff) + (high >>> 16) + (low & 0xffff) + (low >>> 16);
}

/** The checksum field for a running sum. Over data that includes a correct field, it is zero. */
export function finishChecksum(sum: number): number {
  const folded = (sum & 0xffff) + (sum >>> 16);
  return ~((folded & 0xffff) + (folded >>> 16)) & 0xffff;
}
