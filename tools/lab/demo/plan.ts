import { fecWireRate } from "../../../lib/protocol/fec/index.js";
import { GROUP_MEDIA_OVERHEAD } from "../../../lib/protocol/srtp/index.js";
import { AUDIO_FRAME_OCTETS, synthesiseSiren } from "../media/audio.js";
import { DEFAULT_CLIP, readAudio, readVideo } from "../media/input.js";
import { type PeakRate, type Programme, peakRate, planAudio, planVideo } from "../media/programme.js";
import type { DemoOptions } from "./options.js";

/** What is sent, and how much of the network it takes. */
export interface DemoPlan {
  /** One for video; for voice, one for each talk burst. */
  readonly programmes: readonly Programme[];
  readonly session: PeakRate;
  readonly bearerBps: number;
  /** The loss that FEC is set up to survive. */
  readonly fecLoss: number | undefined;
}

/** The story needs the least; with the most, the demo still ends within 30 s. */
const CALL_MS = { min: 6000, max: 10_000 };
const VOICE_MS = 8000;
/** One process plays the controlling function and every handset: this many copies leave it time to spare. */
const COPIES_PER_SECOND = 12_000;
const PACKETS_PER_SECOND = { min: 100, max: 1500 };

const RTP_HEADER_OCTETS = 12;
const UDP_IP_OCTETS = 28;
const MB2U_MTU = 1500 - UDP_IP_OCTETS;
const SIGNALLING_BPS = 64_000;
const BEARER_HEADROOM = 1.2;
export const FEC_DELAY_MS = 500;

export async function planDemo(options: DemoOptions, signal: AbortSignal): Promise<DemoPlan> {
  const programmes = await planProgrammes(options, signal);
  const { bitrateBps, packetRate } = peakRate(programmes);
  const payloadBps = bitrateBps + (options.secure ? 8 * GROUP_MEDIA_OVERHEAD * packetRate : 0);
  const rtpBps = payloadBps + 8 * RTP_HEADER_OCTETS * packetRate;
  const plainBps = rtpBps + 8 * UDP_IP_OCTETS * packetRate;
  // An operator plans for worse than the usual loss, and so does a demo that must not miss one frame.
  const fecLoss = options.fec ? Math.min(0.5, Math.max(0.05, 1.2 * options.loss)) : undefined;
  const wireBps =
    fecLoss === undefined
      ? plainBps
      : fecWireRate(
          { loss: fecLoss, delayMs: FEC_DELAY_MS, mtu: MB2U_MTU, bitrateBps: 2 * plainBps },
          { bitrateBps: rtpBps, packetsPerSecond: packetRate },
        );
  const bearerBps = Math.ceil((BEARER_HEADROOM * wireBps + SIGNALLING_BPS) / 10_000) * 10_000;
  return { programmes, session: { bitrateBps: payloadBps, packetRate }, bearerBps, fecLoss };
}

async function planProgrammes(
  { service, input, members }: DemoOptions,
  signal: AbortSignal,
): Promise<Programme[]> {
  const { min, max } = PACKETS_PER_SECOND;
  const packetsPerSecond = Math.min(max, Math.max(min, COPIES_PER_SECOND / members));
  if (service === "mcvideo") {
    const stream = await readVideo(input ?? DEFAULT_CLIP, signal);
    return [planVideo(stream, { minMs: CALL_MS.min, maxMs: CALL_MS.max, packetsPerSecond })];
  }
  const samples = input === undefined ? synthesiseSiren(VOICE_MS) : await readAudio(input, signal);
  const half = Math.floor(samples.length / AUDIO_FRAME_OCTETS / 2) * AUDIO_FRAME_OCTETS;
  const bursts = half > 0 ? [samples.subarray(0, half), samples.subarray(half)] : [samples, samples];
  return bursts.map((burst) =>
    planAudio(burst, { minMs: CALL_MS.min / 2, maxMs: CALL_MS.max / 2, packetsPerSecond }),
  );
}
