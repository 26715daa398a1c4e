import type { Announcement } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { withDeadline } from "../../../lib/platform/deadline.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import type { LeaderLock } from "../../../lib/platform/store/leader-lock.js";
import type { BroadcastView } from "../broadcast-view.js";
import type { CoreLink } from "../core-link.js";
import type { Listening } from "../reports/listening.js";
import type { Roster, ServedUser } from "../roster/roster.js";
import type { Settings } from "../settings.js";
import { Announcer } from "./announcer.js";
import { shareConfirmedKeys, userStatus } from "./confirmed-keys.js";
import { Courier } from "./courier.js";
import { announceOnBearers } from "./on-bearer.js";
import { type Plan, planFor } from "./plan.js";
import { announcementsOf } from "./progress.js";

export interface AnnouncingParts {
  readonly lock: LeaderLock;
  readonly roster: Roster;
  readonly view: BroadcastView;
  readonly listening: Listening;
  readonly core: CoreLink;
}

const ROLE_CHECK_MS = 100;
const DRAIN_MS = 2000;

/** Starts announcing, which one replica does at a time. Returns how any replica reads a user's progress. */
export function startAnnouncing(
  context: ServiceContext<Settings>,
  { lock, roster, view, listening, core }: AnnouncingParts,
): (user: ServedUser) => Announcement[] {
  const { settings, metrics, bus, log } = context;
  const { video, audio } = settings.announcements;
  const wording = {
    video,
    audio,
    identity: settings.sip.identity,
    reportSuspension: settings.suspension.enabled,
  };
  const plan = (user: ServedUser): Plan =>
    planFor({
      user,
      delivery: roster.delivery(user.id),
      coverage: view.coverage,
      keys: view.keys,
      wording,
      nowMs: Date.now(),
    });
  const outcomes = metrics.counter({
    name: "deliveries_total",
    help: "Announcements, cancellations and key downloads, by how they ended.",
    labels: ["kind", "result"],
  });

  // A replica acts only on bearers that it read after it took the lock, so never on an older view
  // than its predecessor's.
  let actingEpoch: number | undefined;
  const mayAct = (): boolean => actingEpoch !== undefined && actingEpoch === lock.epoch;
  const announcer = new Announcer({
    users: roster.users,
    stepsFor: (user) => plan(user).steps,
    courier: new Courier({ bus, roster, listening, wording, send: (request) => core.send(request) }),
    mayAct,
    pacing: settings.announcements,
    onOutcome: ({ kind }, result) => {
      if (kind !== "forgetKeys")
        outcomes.inc({ kind: kind === "keyDownload" ? "key_download" : kind, result });
    },
    log,
  });
  const takeOver = context.every("take over announcing", ROLE_CHECK_MS, async () => {
    if (mayAct()) return;
    actingEpoch = undefined;
    const { epoch } = lock;
    if (epoch === undefined || settings.sip.core === undefined || !view.bearers.loaded) return;
    await Promise.all([roster.table.sync(), view.bearers.refresh()]);
    actingEpoch = epoch;
    announcer.retryNow(roster.users.keys());
  });
  lock.onChange(() => {
    actingEpoch = undefined;
    takeOver.trigger();
  });
  view.onChange(() => announcer.review(roster.users.keys()));
  core.onReachable(() => announcer.retryNow(roster.users.keys()));
  roster.onChange((userId, kind) => {
    if (kind === "user") announcer.retryNow([userId]);
    if (kind === "delivery") announcer.review([userId]);
  });
  context.onDrain(
    () => withDeadline(announcer.stop(), DRAIN_MS, () => new Error("unanswered")).catch(() => {}),
    2 * DRAIN_MS,
  );
  context.onStop(() => void announcer.stop());

  metrics.gaugeFrom({ name: "announcing", help: "1 on the replica that announces." }, () => Number(mayAct()));
  metrics.gaugeFrom(
    { name: "delivery_backlog_users", help: "Users waiting for their turn or an answer." },
    () => announcer.backlog,
  );
  shareConfirmedKeys(context, lock, roster, view);
  announceOnBearers(context, lock, view.bearers);

  const obstacle =
    settings.sip.core === undefined ? "no SIP core is set in notification.sip.core" : undefined;
  return (user) =>
    announcementsOf(
      user,
      roster.delivery(user.id),
      plan(user),
      userStatus(user, roster, view).heardBearers,
      obstacle,
    );
}
