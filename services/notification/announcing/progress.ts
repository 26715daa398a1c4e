import { type Announcement, Announcement_State } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import type { Delivery } from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import type { ServedUser } from "../roster/roster.js";
import type { Plan } from "./plan.js";

type Standing = readonly [state: Announcement_State, detail: string];

/**
 * A user's announcements as operators see them. `heard` names the bearers that they report hearing, and
 * `obstacle` is what stops all announcing, if anything does.
 */
export function announcementsOf(
  user: ServedUser,
  delivery: Delivery,
  { families, keyless, steps }: Plan,
  heard: readonly string[],
  obstacle: string | undefined,
): Announcement[] {
  const { PENDING, CONFIRMED, RETRYING, CANCELLING } = Announcement_State;
  const rows = new Map<string, Announcement>();
  const add = (
    bearer: string,
    head: string,
    confirmTime: Date | undefined,
    [state, stateDetail]: Standing,
  ): void => {
    const name = `${bearer}/announcements/${user.id}`;
    const { resource } = user;
    const listening = heard.includes(head);
    rows.set(name, {
      name,
      user: resource.name,
      userUri: resource.uri,
      state,
      stateDetail,
      listening,
      confirmTime,
    });
  };
  for (const { bearer, confirmTime, failure } of delivery.bearers) {
    add(bearer, bearer, confirmTime, [CANCELLING, failure || "waiting to be cancelled"]);
  }
  for (const family of families) {
    const isOwed = steps.some((step) => step.kind === "announcement" && step.family === family);
    for (const { name, tmgi } of family.bearers) {
      const told = delivery.bearers.find((entry) => entry.tmgi === tmgi);
      // An unreachable user's key download fails first, and the announcement is not even tried.
      const failure = told?.failure || (family.head.secure ? delivery.keyFailure : "");
      let standing: Standing = [PENDING, obstacle ?? "waiting for its turn or for the answer"];
      if (keyless.includes(family))
        standing = [PENDING, "the bearer is secure, and `security` has given no MSCCK for it"];
      else if (!isOwed) standing = [CONFIRMED, ""];
      else if (failure) standing = [RETRYING, failure];
      add(name, family.head.name, told?.confirmTime, standing);
    }
  }
  return [...rows.values()];
}
