import { MbmsError } from "../errors.js";
import { decodeH264Payload, type H264Payload } from "./payload.js";

/** The parts of an RTP packet that rebuilding needs. */
export interface H264Packet {
  readonly sequence: number;
  readonly timestamp: number;
  readonly marker: boolean;
  readonly payload: Buffer;
}

/** What arrived of one access unit. */
export interface RebuiltFrame {
  readonly timestamp: number;
  /** Whole NAL units only: one that lost a fragment is left out (RFC 6184 §5.8). */
  readonly nalUnits: readonly Buffer[];
}

/** Above the largest picture of level 6.2 at its least compression. */
const MAX_FRAME_OCTETS = 64 * 1024 * 1024;

/** Turns one source's RTP packets, in sequence order, back into access units. */
export class H264Rebuilder {
  /** Payloads that could not be read, or that would have made a frame too large. */
  malformedCount = 0;
  #nextSequence: number | undefined;
  #timestamp = 0;
  #nalUnits: Buffer[] = [];
  #fragments: Buffer[] | undefined;
  #octets = 0;

  /** Returns the frames that this packet ends: two if the marker of the one before was lost. */
  push(packet: H264Packet): RebuiltFrame[] {
    const frames = packet.timestamp === this.#timestamp ? [] : this.flush();
    if (packet.sequence !== this.#nextSequence) this.#fragments = undefined;
    this.#nextSequence = (packet.sequence + 1) & 0xffff;
    this.#timestamp = packet.timestamp;
    this.#octets += packet.payload.length;
    try {
      if (this.#octets > MAX_FRAME_OCTETS) throw new MbmsError("H264_FRAME_TOO_LARGE", "frame is too large");
      this.#take(decodeH264Payload(packet.payload));
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      this.malformedCount++;
      this.#fragments = undefined;
    }
    return packet.marker ? [...frames, ...this.flush()] : frames;
  }

  /** Ends the open frame, if any of it arrived whole. */
  flush(): RebuiltFrame[] {
    const nalUnits = this.#nalUnits;
    this.#nalUnits = [];
    this.#fragments = undefined;
    this.#octets = 0;
    return nalUnits.length > 0 ? [{ timestamp: this.#timestamp, nalUnits }] : [];
  }

  #take(payload: H264Payload): void {
    if (payload.kind === "units") {
      this.#fragments = undefined;
      this.#nalUnits.push(...payload.nalUnits);
      return;
    }
    if (payload.start) this.#fragments = [Buffer.from([payload.nalHeader])];
    if (!this.#fragments) return;
    this.#fragments.push(payload.data);
    if (!payload.end) return;
    this.#nalUnits.push(Buffer.concat(this.#fragments));
    this.#fragments = undefined;
  }
}
