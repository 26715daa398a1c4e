import { formatBytes, formatPercent, formatTable } from "../../cli/output.js";
import type { AckCounts } from "../controlling/controlling-function.js";
import type { DemoOptions } from "./options.js";

export interface FrameCount {
  readonly intact: number;
  readonly sent: number;
}

export interface HandsetReport {
  readonly member: string;
  /** Where it was during the call, in plain words. */
  readonly coverage: string;
  readonly packets: { unicast: number; broadcast: number; repaired: number; lost: number };
  readonly videoFrames: FrameCount;
  readonly audioFrames: FrameCount;
}

/** In octets of UDP payload, as the handsets received them. */
export interface Airtime {
  readonly unicastBytes: number;
  /** All that was heard on the bearer, once: media, repair packets and control. */
  readonly broadcastBytes: number;
  /** What the same media would have taken with a copy for each handset. */
  readonly unicastOnlyBytes: number;
  readonly savedFraction: number;
}

export interface DemoReport {
  readonly ok: boolean;
  readonly options: DemoOptions;
  readonly udpBackend: string;
  readonly handsets: readonly HandsetReport[];
  readonly airtime: Airtime;
  readonly acks: AckCounts;
  /** The change to emergency status: packets on the bearer, and handsets told each way. */
  readonly emergency: { packets: number; byBroadcast: number; bySip: number };
  /** What went wrong, in plain words. */
  readonly problems: readonly string[];
}

export function missedFrames({ videoFrames, audioFrames }: HandsetReport): number {
  return videoFrames.sent - videoFrames.intact + audioFrames.sent - audioFrames.intact;
}

export function formatReport({ options, handsets, airtime }: DemoReport): string {
  const hasVideo = options.service === "mcvideo";
  const frames = ({ intact, sent }: FrameCount): string => `${intact}/${sent}`;
  const table = formatTable(
    [
      "HANDSET",
      "IN COVERAGE",
      "UNICAST",
      "BROADCAST",
      "REPAIRED",
      "LOST",
      ...(hasVideo ? ["VIDEO"] : []),
      "AUDIO",
    ],
    handsets.map(({ member, coverage, packets, videoFrames, audioFrames }) => [
      member,
      coverage,
      packets.unicast,
      packets.broadcast,
      packets.repaired,
      packets.lost,
      ...(hasVideo ? [frames(videoFrames)] : []),
      frames(audioFrames),
    ]),
  );
  const { unicastBytes, broadcastBytes, unicastOnlyBytes, savedFraction } = airtime;
  const missed = handsets.filter((handset) => missedFrames(handset) > 0).length;
  return [
    "Measured at the handsets: packets by the path that brought them, then frames equal to the input's.",
    `The ${hasVideo ? "camera is" : "talkers are"} served by another server, so every member here receives.`,
    "",
    table,
    "",
    `One copy for each handset: ${formatBytes(unicastOnlyBytes)}. This call: ` +
      `${formatBytes(unicastBytes)} by unicast + ${formatBytes(broadcastBytes)} by broadcast, overhead included.`,
    `Airtime saved: ${formatPercent(savedFraction)}`,
    missed === 0
      ? "Every handset got every frame."
      : `${missed} of ${handsets.length} handsets missed frames.`,
  ].join("\n");
}
