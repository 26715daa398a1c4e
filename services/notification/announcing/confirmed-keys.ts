import { isDeepStrictEqual } from "node:util";
import { MediaBusServiceService, type UserStatus } from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { LeaderLock } from "../../../lib/platform/store/leader-lock.js";
import type { BroadcastView } from "../broadcast-view.js";
import type { Roster, ServedUser } from "../roster/roster.js";

const BATCH = 200;
const RETRY_MS = 1000;

/** What the edges need to know of a user. */
export function userStatus(user: ServedUser, roster: Roster, view: BroadcastView): UserStatus {
  return {
    user: { service: user.resource.service, uri: user.uri },
    heardBearers: view.coverage.heard(roster.hearings(user.id)).map(({ name }) => name),
    confirmedKeyIds: roster.delivery(user.id).keys.map(({ keyId }) => keyId),
  };
}

/** Has the leader tell the edges which MuSiKs each user holds, until they have heard it. */
export function shareConfirmedKeys(
  context: ServiceContext<unknown>,
  lock: LeaderLock,
  roster: Roster,
  view: BroadcastView,
): void {
  const media = context.bus.client(MediaBusServiceService);
  const untold = new Set<string>();
  const job = context.every("share confirmed keys", RETRY_MS, async () => {
    while (untold.size > 0 && lock.epoch !== undefined) {
      const ids = [...untold].slice(0, BATCH);
      for (const id of ids) untold.delete(id);
      const users = ids.flatMap((id) => roster.users.get(id) ?? []);
      try {
        await media.applyConfirmedKeys({ statuses: users.map((user) => userStatus(user, roster, view)) });
      } catch (error) {
        for (const { id } of users) untold.add(id);
        throw error;
      }
    }
  });
  roster.onChange((userId, kind, previous) => {
    if (kind !== "delivery" || lock.epoch === undefined) return;
    const before = previous?.content?.$case === "delivery" ? previous.content.value.keys : [];
    if (isDeepStrictEqual(before, roster.delivery(userId).keys)) return;
    untold.add(userId);
    job.trigger();
  });
  // The last leader may have died between recording a confirmation and passing it on.
  lock.onChange(() => {
    if (lock.epoch === undefined || !view.bearers.all().some(({ secure }) => secure)) return;
    for (const id of roster.users.keys()) untold.add(id);
    job.trigger();
  });
}
