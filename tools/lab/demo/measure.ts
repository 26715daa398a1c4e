import type { Media } from "../media/programme.js";
import { coverageOf } from "./cast.js";
import type { Recording } from "./recording.js";
import { type Airtime, type DemoReport, type HandsetReport, missedFrames } from "./report.js";
import { count, type Stage } from "./story.js";

type Measured = Pick<DemoReport, "handsets" | "airtime" | "acks" | "problems">;

/** Reads the counts that the handsets and the controlling function kept, and judges them. */
export function measure(
  { call, bearer, cast, transmissions }: Stage,
  recordings: readonly Recording[],
  emergency: DemoReport["emergency"],
): Measured {
  const problems: string[] = [];
  const octets = { unicast: 0, delivered: 0 };
  const handsets = call.handsets.map((handset, index): HandsetReport => {
    const { unicast, broadcast, repaired, missing, unicastOctets, deliveredOctets } = handset.tally();
    const frames = (media: Media) => ({
      intact: recordings[index]?.intact[media] ?? 0,
      sent: transmissions.reduce((sum, { programme }) => sum + programme.frames[media].size, 0),
    });
    octets.unicast += unicastOctets;
    octets.delivered += deliveredOctets;
    if (broadcast === 0 && [...cast.early, ...cast.late].includes(handset)) {
      problems.push(
        [`${handset.id} was in coverage but got nothing by broadcast`, ...handset.reports.failures].join(
          ": ",
        ),
      );
    }
    return {
      member: handset.id,
      coverage: coverageOf(handset, cast),
      packets: { unicast, broadcast, repaired, lost: missing.length },
      videoFrames: frames("video"),
      audioFrames: frames("audio"),
    };
  });

  const missed = handsets.map(missedFrames).filter((frames) => frames > 0);
  if (missed.length > 0) {
    const total = missed.reduce((sum, frames) => sum + frames);
    problems.unshift(`${count(missed.length, "handset")} missed ${count(total, "frame")}`);
  }
  const { acks } = call.controlling;
  const unanswered = acks.asked - acks.fromEdge - acks.fromHandsets;
  if (unanswered > 0) problems.push(`${unanswered} of ${acks.asked} control messages were not acknowledged`);
  const untold = handsets.length - emergency.byBroadcast - emergency.bySip;
  if (untold > 0) problems.push(`${count(untold, "handset")} did not learn of the emergency`);

  const broadcastBytes = bearer.cell.heardOctets;
  const airtime: Airtime = {
    unicastBytes: octets.unicast,
    broadcastBytes,
    unicastOnlyBytes: octets.delivered,
    savedFraction: 1 - (octets.unicast + broadcastBytes) / Math.max(1, octets.delivered),
  };
  return { handsets, airtime, acks, problems };
}
