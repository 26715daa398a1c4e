import type { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { durationToMs } from "../../../lib/platform/grpc/values.js";
import type { AnnouncedBearer, MediaOffer } from "../../../lib/protocol/announcement/index.js";
import { parseTmgi } from "../../../lib/protocol/tmgi.js";
import type { Family } from "../coverage.js";

/** The settings that show in an announcement. */
export interface Wording extends Pick<MediaOffer, "video" | "audio"> {
  readonly identity: string;
  readonly reportSuspension: boolean;
}

/** All that an announcement says of a family. `keyMessage` is the MSCCK, built for one user. */
export function describeFamily(
  { head, bearers }: Family,
  { video, audio, reportSuspension }: Wording,
  keyMessage?: Buffer,
): { bearers: AnnouncedBearer[]; offer: MediaOffer } {
  const describe = ({
    tmgi,
    qci,
    frequency,
    serviceAreas,
    generalPurposeSubchannel: own,
  }: Bearer): AnnouncedBearer => ({
    tmgi: parseTmgi(tmgi),
    qci,
    frequency: frequency === 0 ? undefined : frequency,
    serviceAreas,
    reportSuspension,
    generalPurpose: own && { host: own.address, port: own.port, ssrc: own.ssrc, keyMessage },
  });
  const { fec, egress } = head;
  return {
    bearers: bearers.map(describe),
    offer: {
      video,
      audio,
      ttl: egress?.$case === "multicast" ? egress.value.ttl : undefined,
      fec: fec && {
        symbolSize: fec.symbolSize,
        maxSourceSymbols: fec.maxSourceSymbols,
        minBufferMs: fec.delay ? durationToMs(fec.delay) : 0,
      },
    },
  };
}
