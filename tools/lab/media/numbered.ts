import type { Media, TimedPayload } from "./programme.js";

export interface NumberedOptions {
  readonly packetsPerSecond: number;
  /** The size of each payload. Default: 200. */
  readonly octets?: number;
  /** Default: as many as ten minutes take. */
  readonly count?: number;
}

const MAX_SECONDS = 600;

/** Evenly spaced payloads that each begin with their number, in 32 bits. */
export function* numberedPayloads(
  media: Media,
  first: number,
  options: NumberedOptions,
): Iterable<TimedPayload> {
  const { packetsPerSecond, octets = 200, count = MAX_SECONDS * packetsPerSecond } = options;
  for (let i = 0; i < count; i++) {
    const payload = Buffer.alloc(Math.max(4, octets));
    payload.writeUInt32BE(first + i);
    yield { atMs: (1000 * i) / packetsPerSecond, media, timestamp: (first + i) * 160, marker: true, payload };
  }
}
