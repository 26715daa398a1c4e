import { randomInt } from "node:crypto";
import { encodeRtp, sequenceAdd } from "../../../lib/protocol/rtp/index.js";
import { GroupMediaSender, type TrafficKey } from "../../../lib/protocol/srtp/index.js";
import type { Media, TimedPayload } from "./programme.js";

/** H.264 on a dynamic type, and PCMU on its static one (RFC 3551 §6). */
export const PAYLOAD_TYPES: Readonly<Record<Media, number>> = { video: 96, audio: 0 };

interface RtpStream {
  readonly ssrc: number;
  readonly firstTimestamp: number;
  sequence: number;
}

/** One user's camera and microphone: makes RTP packets, or SRTP under the group's key. */
export class Transmitter {
  readonly user: string;
  readonly streams: Readonly<Record<Media, RtpStream>> = { video: newStream(), audio: newStream() };
  readonly #cipher: GroupMediaSender | undefined;

  constructor(user: string, gmk?: TrafficKey) {
    this.user = user;
    this.#cipher = gmk && new GroupMediaSender(gmk, user);
  }

  packetOf({ media, timestamp, marker, payload }: TimedPayload): Buffer {
    const stream = this.streams[media];
    stream.sequence = sequenceAdd(stream.sequence, 1);
    const packet = encodeRtp({
      payloadType: PAYLOAD_TYPES[media],
      marker,
      sequence: stream.sequence,
      timestamp: (stream.firstTimestamp + timestamp) >>> 0,
      ssrc: stream.ssrc,
      payload,
    });
    return this.#cipher?.protect(packet) ?? packet;
  }
}

/** RFC 3550 §5.1 wants all three to start at random. */
function newStream(): RtpStream {
  return { ssrc: randomInt(1, 2 ** 32), firstTimestamp: randomInt(2 ** 32), sequence: randomInt(2 ** 16) };
}
