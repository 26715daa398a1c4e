import { setImmediate } from "node:timers/promises";
import {
  type Announcement,
  Announcement_State,
  type ListAnnouncementsRequest,
  type ListAnnouncementsResponse,
} from "../../../lib/api/generated/mcxcast/v1/notification.js";
import type { BearerDirectory } from "../../../lib/platform/bearer-directory.js";
import { parseName } from "../../../lib/platform/grpc/names.js";
import { pageOf } from "../../../lib/platform/grpc/paging.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Roster, ServedUser } from "../roster/roster.js";

/** Users looked at before reports get a turn. */
const SLICE = 500;

export async function listAnnouncements(
  request: ListAnnouncementsRequest,
  roster: Roster,
  bearers: BearerDirectory,
  announcementsOf: (user: ServedUser) => Announcement[],
): Promise<ListAnnouncementsResponse> {
  const { parent, state } = request;
  const isWildcard = parent === "bearers/-";
  if (!isWildcard) parseName("bearers/{bearer}", parent);
  const refreshed = bearers.refresh().catch((error: unknown) => {
    if (!bearers.loaded) throw error;
  });
  await Promise.all([roster.freshen(), refreshed]);

  const all: Announcement[] = [];
  for (const [index, user] of [...roster.users.values()].entries()) {
    if (index % SLICE === SLICE - 1) await setImmediate();
    all.push(...announcementsOf(user).filter(({ name }) => isWildcard || name.startsWith(`${parent}/`)));
  }
  // A deleted bearer stays listed until its cancellations are done.
  if (!isWildcard && all.length === 0 && !bearers.get(parent))
    throw new MbmsError("BEARER_NOT_FOUND", `${parent} does not exist`);
  const chosen =
    state === Announcement_State.STATE_UNSPECIFIED ? all : all.filter((row) => row.state === state);
  const { items, nextPageToken } = pageOf(chosen, request, ({ name }) => name);
  return {
    announcements: items,
    nextPageToken,
    totalCount: all.length,
    confirmedCount: all.filter((row) => row.state === Announcement_State.CONFIRMED).length,
    listeningCount: all.filter((row) => row.listening).length,
  };
}
