/** Signed distance from `from` to `to` in 16-bit sequence space; positive if `to` is newer. */
export function sequenceDelta(from: number, to: number): number {
  return ((to - from) << 16) >> 16;
}

/** The sequence number `count` after this one, or before it if `count` is negative. */
export function sequenceAdd(sequence: number, count: number): number {
  return (sequence + count) & 0xffff;
}

/** Signed distance from `from` to `to` in 32-bit timestamp space; positive if `to` is later. */
export function timestampDelta(from: number, to: number): number {
  return (to - from) | 0;
}
