import { encodeH264Payloads, H264_CLOCK_HZ, type H264Stream } from "../../../lib/protocol/h264/index.js";
import type { Media } from "../../../lib/receiver/index.js";
import { AUDIO_FRAME_MS, AUDIO_FRAME_OCTETS, synthesiseSiren } from "./audio.js";

export type { Media };

/** An RTP packet without its source: when it is due, and what it holds. */
export interface TimedPayload {
  readonly atMs: number;
  readonly media: Media;
  readonly timestamp: number;
  readonly marker: boolean;
  readonly payload: Buffer;
}

/** A picture's NAL units, or 20 ms of sound. */
export interface Frame {
  /** Its place in sending order. */
  readonly index: number;
  readonly parts: readonly Buffer[];
}

/** One transmission, laid out in time. */
export interface Programme {
  /** In the order in which they are due. */
  readonly payloads: readonly TimedPayload[];
  /** By RTP timestamp, for checking what arrives. */
  readonly frames: Readonly<Record<Media, ReadonlyMap<number, Frame>>>;
  readonly durationMs: number;
  /** How much faster than real time it plays. */
  readonly speed: number;
}

export interface ProgrammeLimits {
  /** A shorter input is played more slowly. */
  readonly minMs: number;
  /** A longer one is played faster, as far as `packetsPerSecond` allows. */
  readonly maxMs: number;
  readonly packetsPerSecond: number;
}

export interface PeakRate {
  readonly bitrateBps: number;
  readonly packetRate: number;
}

/** Leaves room in 1,500 octets for RTP, SRTP, FEC, and two layers of UDP and IPv6 over MB2-U. */
const MAX_PAYLOAD_OCTETS = 1200;
/** How long a burst may wait in the edge's pacing queue, which holds a second. */
const QUEUE_MS = 150;
const HEADROOM = 1.25;

/** Every picture of the stream, with a siren beside it. */
export function planVideo(stream: H264Stream, limits: ProgrammeLimits): Programme {
  const { accessUnits, pictureRate } = stream;
  const naturalMs = (1000 * accessUnits.length) / pictureRate;
  const plannedMs = fit(naturalMs, limits);
  const frameMs = plannedMs / accessUnits.length;
  const ticks = Math.max(1, Math.round((frameMs * H264_CLOCK_HZ) / 1000));
  const pictures = new Map<number, Frame>();
  const cut = accessUnits.map(({ nalUnits, displayIndex }, index) => {
    const timestamp = displayIndex * ticks;
    pictures.set(timestamp, { index, parts: nalUnits });
    return encodeH264Payloads(nalUnits, MAX_PAYLOAD_OCTETS).map((payload, part, all): TimedPayload => {
      return { atMs: index * frameMs, media: "video", timestamp, marker: part === all.length - 1, payload };
    });
  });
  const video = spaceOut(cut.flat(), limits);
  const durationMs = Math.max(plannedMs, video.at(-1)?.atMs ?? 0);
  const audio = cutAudio(synthesiseSiren(durationMs), AUDIO_FRAME_MS);
  const payloads = [...video, ...audio].sort((a, b) => a.atMs - b.atMs);
  const frames = { video: pictures, audio: audioFrames(audio) };
  return { payloads, frames, durationMs, speed: naturalMs / durationMs };
}

/** One talk burst of µ-law samples. */
export function planAudio(samples: Buffer, limits: ProgrammeLimits): Programme {
  const frameCount = Math.ceil(samples.length / AUDIO_FRAME_OCTETS);
  const naturalMs = frameCount * AUDIO_FRAME_MS;
  const plannedMs = fit(naturalMs, limits);
  const payloads = spaceOut(cutAudio(samples, plannedMs / frameCount), limits);
  const durationMs = Math.max(plannedMs, payloads.at(-1)?.atMs ?? 0);
  const frames = { video: new Map(), audio: audioFrames(payloads) };
  return { payloads, frames, durationMs, speed: naturalMs / durationMs };
}

/** A steady rate that carries every one of the programmes without a long queue. */
export function peakRate(programmes: readonly Programme[]): PeakRate {
  const highest = (cost: (payload: Buffer) => number): number =>
    Math.ceil(HEADROOM * Math.max(...programmes.map((programme) => steadyRate(programme, cost))));
  return { bitrateBps: highest((payload) => payload.length * 8), packetRate: highest(() => 1) };
}

function fit(naturalMs: number, { minMs, maxMs }: ProgrammeLimits): number {
  return Math.min(Math.max(naturalMs, minMs), maxMs);
}

function cutAudio(samples: Buffer, frameMs: number): TimedPayload[] {
  return Array.from({ length: Math.ceil(samples.length / AUDIO_FRAME_OCTETS) }, (_, frame) => {
    const timestamp = frame * AUDIO_FRAME_OCTETS;
    const payload = samples.subarray(timestamp, timestamp + AUDIO_FRAME_OCTETS);
    return { atMs: frame * frameMs, media: "audio", timestamp, marker: frame === 0, payload };
  });
}

function audioFrames(payloads: readonly TimedPayload[]): Map<number, Frame> {
  return new Map(payloads.map(({ timestamp, payload }, index) => [timestamp, { index, parts: [payload] }]));
}

/** Delays packets as a link of that speed would, so that a huge keyframe does not overflow a socket. */
function spaceOut(payloads: readonly TimedPayload[], limits: ProgrammeLimits): TimedPayload[] {
  let freeAtMs = 0;
  return payloads.map((timed) => {
    const atMs = Math.max(timed.atMs, freeAtMs);
    freeAtMs = atMs + 1000 / limits.packetsPerSecond;
    return { ...timed, atMs };
  });
}

/** The least rate, to 5 % and no lower than the mean, at which a leaky bucket holds at most QUEUE_MS. */
function steadyRate({ payloads, durationMs }: Programme, cost: (payload: Buffer) => number): number {
  const overflows = (perMs: number): boolean => {
    let level = 0;
    let lastMs = 0;
    return payloads.some(({ atMs, payload }) => {
      level = Math.max(0, level - (atMs - lastMs) * perMs) + cost(payload);
      lastMs = atMs;
      return level > perMs * QUEUE_MS;
    });
  };
  let perMs = payloads.reduce((sum, { payload }) => sum + cost(payload), 0) / durationMs;
  while (overflows(perMs)) perMs *= 1.05;
  return perMs * 1000;
}
