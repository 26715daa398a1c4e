import { closeSync, openSync, writeSync } from "node:fs";
import { encodeAnnexB, H264Rebuilder, type RebuiltFrame } from "../../../lib/protocol/h264/index.js";
import { decodeRtp } from "../../../lib/protocol/rtp/index.js";
import { encodeWavHeader } from "../media/audio.js";
import type { Media, Programme } from "../media/programme.js";
import type { Transmitter } from "../media/transmitter.js";

/** Who sends what. */
export interface Transmission {
  readonly transmitter: Transmitter;
  readonly programme: Programme;
}

/** What one handset plays: rebuilds frames from RTP, compares each with the input, and may save them. */
export class Recording {
  /** Frames that came out equal to the input's, octet for octet, and in its order. */
  readonly intact: Record<Media, number> = { video: 0, audio: 0 };
  readonly #transmissions: readonly Transmission[];
  readonly #rebuilder = new H264Rebuilder();
  readonly #files: Partial<Record<Media, number>> = {};
  readonly #lastIndexes = new Map<number, number>();
  #audioOctets = 0;
  #failure: Error | undefined;

  /** With `stem`, writes `stem.wav`, and `stem.h264` if there is video. */
  constructor(transmissions: readonly Transmission[], stem?: string) {
    this.#transmissions = transmissions;
    if (stem === undefined) return;
    if (transmissions.some(({ programme }) => programme.frames.video.size > 0)) {
      this.#files.video = openSync(`${stem}.h264`, "w");
    }
    this.#files.audio = openSync(`${stem}.wav`, "w");
    this.#write("audio", encodeWavHeader(0));
  }

  push(media: Media, rtp: Buffer): void {
    const packet = decodeRtp(rtp);
    const { ssrc, timestamp, payload } = packet;
    if (media === "video") {
      for (const frame of this.#rebuilder.push(packet)) this.#takeVideo(ssrc, frame);
      return;
    }
    this.#compare("audio", ssrc, timestamp, [payload]);
    this.#write("audio", payload);
    this.#audioOctets += payload.length;
  }

  /** Throws if a file could not be written. */
  close(): void {
    this.#write("audio", encodeWavHeader(this.#audioOctets), 0);
    for (const media of ["video", "audio"] as const) {
      if (this.#files[media] !== undefined) closeSync(this.#files[media]);
      delete this.#files[media];
    }
    if (this.#failure) throw this.#failure;
  }

  #takeVideo(ssrc: number, { timestamp, nalUnits }: RebuiltFrame): void {
    this.#compare("video", ssrc, timestamp, nalUnits);
    this.#write("video", encodeAnnexB(nalUnits));
  }

  #compare(media: Media, ssrc: number, timestamp: number, parts: readonly Buffer[]): void {
    const from = this.#transmissions.find(({ transmitter }) => transmitter.streams[media].ssrc === ssrc);
    const sent = from?.programme.frames[media].get(
      (timestamp - from.transmitter.streams[media].firstTimestamp) >>> 0,
    );
    if (!sent || sent.index <= (this.#lastIndexes.get(ssrc) ?? -1)) return;
    this.#lastIndexes.set(ssrc, sent.index);
    if (sent.parts.length === parts.length && sent.parts.every((part, i) => parts[i]?.equals(part))) {
      this.intact[media]++;
    }
  }

  #write(media: Media, bytes: Buffer, position?: number): void {
    const file = this.#files[media];
    if (file === undefined || this.#failure) return;
    try {
      for (let at = 0; at < bytes.length; ) at += writeSync(file, bytes, at, bytes.length - at, position);
    } catch (error) {
      this.#failure = error as Error;
    }
  }
}
