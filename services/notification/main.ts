import { NotificationBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/media.js";
import { NotificationServiceService } from "../../lib/api/generated/mcxcast/v1/notification.js";
import { REPORT_PATH_ALIVE } from "../../lib/api/topics.js";
import { serviceKindFromProto } from "../../lib/platform/grpc/values.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { LeaderLock } from "../../lib/platform/store/leader-lock.js";
import { userStatus } from "./announcing/confirmed-keys.js";
import { startAnnouncing } from "./announcing/start.js";
import { listAnnouncements } from "./api/announcements.js";
import { Subscriptions } from "./api/subscriptions.js";
import { Users } from "./api/users.js";
import { BroadcastView } from "./broadcast-view.js";
import { CoreLink } from "./core-link.js";
import { Broadcasts } from "./group-data/broadcasts.js";
import { Ledger } from "./group-data/ledger.js";
import { NotifyHandler } from "./group-data/notify-handler.js";
import { Listening } from "./reports/listening.js";
import { ReportHandler } from "./reports/report-handler.js";
import { Suspensions } from "./reports/suspensions.js";
import { openRoster } from "./roster/upkeep.js";
import type { Settings } from "./settings.js";
import { openSipInterface } from "./sip-interface.js";

const BEACON_MS = 500;

export async function start(context: ServiceContext<Settings>): Promise<void> {
  const { settings, bus, store, metrics } = context;
  const lock = new LeaderLock(context, "announcer");
  const roster = openRoster(context, lock);
  const view = new BroadcastView(context);
  const core = new CoreLink(context);
  const listening = new Listening(context, roster);
  const ledger = new Ledger(store);
  const subscriptions = new Subscriptions(roster, ledger);
  const users = new Users({ roster, view, listening, subscriptions, maxUsers: settings.maxUsers });

  const paths = metrics.counter({
    name: "notifies_total",
    help: "NOTIFYs by their way to the subscriber.",
    labels: ["path"],
  });
  const broadcasts = new Broadcasts(context, ledger);
  const notifies = new NotifyHandler({
    roster,
    view,
    ledger,
    broadcasts,
    subscriptions,
    core,
    onPath: (path) => paths.inc({ path }),
  });
  const suspensions = settings.suspension.enabled
    ? new Suspensions(bus, settings.suspension.holdOff)
    : undefined;
  const reports = new ReportHandler({ roster, view, listening, suspensions });
  const sip = await openSipInterface(
    context,
    { MESSAGE: (request) => reports.handle(request), NOTIFY: (request) => notifies.handle(request) },
    () => roster.table.loaded,
  );
  core.attach(sip.endpoint);
  const announcementsOf = startAnnouncing(context, { lock, roster, view, listening, core });

  context.every("report path beacon", BEACON_MS, () => {
    if (sip.isServing() && core.reachable) bus.publish(REPORT_PATH_ALIVE, {});
  });
  bus.serve(NotificationBusServiceService, {
    readUserStatuses: async (request) => {
      await Promise.all([roster.freshen(), view.bearers.loaded || view.bearers.refresh()]);
      const known = request.users.flatMap(
        ({ service, uri }) => roster.userByUri(serviceKindFromProto(service), uri) ?? [],
      );
      return { statuses: known.map((user) => userStatus(user, roster, view)) };
    },
  });
  context.serveGrpc(NotificationServiceService, {
    createUser: { role: "call-control", handle: (request) => users.create(request) },
    getUser: { role: "viewer", handle: ({ name }) => users.get(name) },
    listUsers: { role: "viewer", handle: (request) => users.list(request) },
    updateUser: { role: "call-control", handle: (request) => users.update(request) },
    deleteUser: { role: "call-control", handle: (request) => users.delete(request).then(() => ({})) },
    reannounceUser: { role: "call-control", handle: (request) => users.reannounce(request) },
    createSubscription: { role: "call-control", handle: (request) => subscriptions.create(request) },
    getSubscription: { role: "viewer", handle: ({ name }) => subscriptions.get(name) },
    listSubscriptions: { role: "viewer", handle: (request) => subscriptions.list(request) },
    deleteSubscription: {
      role: "call-control",
      handle: (request) => subscriptions.delete(request).then(() => ({})),
    },
    listAnnouncements: {
      role: "viewer",
      handle: (request) => listAnnouncements(request, roster, view.bearers, announcementsOf),
    },
  });

  metrics.gaugeFrom({ name: "users", help: "Users served." }, () => roster.users.size);
  metrics.gaugeFrom(
    { name: "subscriptions", help: "Subscriptions to group data." },
    () => roster.subscriptions.size,
  );
  metrics.gaugeFrom(
    { name: "owed_reports", help: "Reports that no edge has applied yet." },
    () => roster.owedReports.size,
  );
}
