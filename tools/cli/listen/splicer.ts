import { rtpSequence, rtpSsrc, rtpTimestamp, sequenceAdd } from "../../../lib/protocol/rtp/index.js";

/** A transmitter that has been silent for this long gives way to another. */
const HANDOVER_MS = 300;

interface Last {
  readonly sequence: number;
  readonly timestamp: number;
  readonly atMs: number;
}

/**
 * Joins successive transmitters into one RTP stream, since players take a new SSRC's numbers for disorder.
 * Of simultaneous transmitters it keeps the first. The first transmitter's packets stay as they are.
 */
export class Splicer {
  readonly #clockHz: number;
  #outSsrc: number | undefined;
  #inSsrc: number | undefined;
  #sequenceShift = 0;
  #timestampShift = 0;
  #last: Last | undefined;
  #isReleased = false;

  constructor(clockHz: number) {
    this.#clockHz = clockHz;
  }

  /** The transmission has ended, so the next may begin at once. */
  release(): void {
    this.#isReleased = true;
  }

  /** The packet for the player, or nothing if another transmitter is playing. */
  splice(packet: Buffer, nowMs: number): Buffer | undefined {
    const ssrc = rtpSsrc(packet);
    const last = this.#last;
    const isSilent = last !== undefined && nowMs - last.atMs >= HANDOVER_MS;
    if (last && ssrc !== this.#inSsrc) {
      if (!this.#isReleased && !isSilent) return undefined;
      const elapsed = Math.max(1, Math.round(((nowMs - last.atMs) * this.#clockHz) / 1000));
      this.#sequenceShift = last.sequence + 1 - rtpSequence(packet);
      this.#timestampShift = last.timestamp + elapsed - rtpTimestamp(packet);
    }
    if (isSilent || ssrc !== this.#inSsrc) this.#isReleased = false;
    this.#inSsrc = ssrc;
    this.#outSsrc ??= ssrc;
    const sequence = sequenceAdd(rtpSequence(packet), this.#sequenceShift);
    const timestamp = (rtpTimestamp(packet) + this.#timestampShift) >>> 0;
    this.#last = { sequence, timestamp, atMs: nowMs };
    const spliced = Buffer.from(packet);
    spliced.writeUInt16BE(sequence, 2);
    spliced.writeUInt32BE(timestamp, 4);
    spliced.writeUInt32BE(this.#outSsrc, 8);
    return spliced;
  }
}
