import {
  MediaBusServiceService,
  SendOnBearerRequest_Protection,
} from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import { Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { BearerDirectory } from "../../../lib/platform/bearer-directory.js";
import { serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { LeaderLock } from "../../../lib/platform/store/leader-lock.js";
import { encodeSubchannelControl } from "../../../lib/protocol/rtcp/index.js";
import { parseTmgi } from "../../../lib/protocol/tmgi.js";
import type { Settings } from "../settings.js";

/** Has the leader name each active bearer on its general purpose subchannel. Handsets answer with a report. */
export function announceOnBearers(
  context: ServiceContext<Settings>,
  lock: LeaderLock,
  bearers: BearerDirectory,
): void {
  const { enabled, interval } = context.settings.bearerAnnouncement;
  if (!enabled) return;
  const media = context.bus.client(MediaBusServiceService);
  context.every("send Bearer Announcement", interval, async () => {
    if (lock.epoch === undefined) return;
    const active = bearers.all().filter(({ state }) => state === Bearer_State.ACTIVE);
    await Promise.all(
      active.map(({ name, generalPurposeBearer, service, tmgi }) =>
        media.sendOnBearer({
          bearer: generalPurposeBearer || name,
          protection: SendOnBearerRequest_Protection.CLEAR,
          message: encodeSubchannelControl({
            kind: "bearerAnnouncement",
            service: serviceKindFromProto(service),
            tmgis: [parseTmgi(tmgi)],
            monitoring: true,
          }),
        }),
      ),
    );
  });
}
