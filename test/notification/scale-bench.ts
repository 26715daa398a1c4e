// Announcements, reports and one change of group data, for many users. After a build:
//
//   npx tsx test/notification/scale-bench.ts [USERS]

import { setTimeout as sleep } from "node:timers/promises";
import { NotificationServiceService } from "../../lib/api/generated/mcxcast/v1/notification.js";
import { parseTmgi } from "../../lib/protocol/tmgi.js";
import { startLab } from "../../tools/lab/index.js";
import { until } from "../../tools/lab/until.js";
import { inParallel } from "../bench/rig.js";

const USERS = Math.min(Number(process.argv[2]) || 5000, 20_000);
const GROUP_SIZE = Math.min(USERS, 1000);

async function timed<T>(what: string, work: () => Promise<T>): Promise<T> {
  const startMs = performance.now();
  const result = await work();
  console.log(`${what}: ${((performance.now() - startMs) / 1000).toFixed(1)} s`);
  return result;
}

function tally(statuses: number[]): string {
  return [...new Set(statuses)]
    .map((status) => `${statuses.filter((each) => each === status).length} x ${status}`)
    .join(", ");
}

const lab = await startLab({ sip: true });
try {
  const core = lab.sipCore;
  const api = lab.cluster.client(NotificationServiceService);
  const got = { announcements: 0, notifies: 0 };
  const users = await timed(`${USERS} users created`, () =>
    inParallel(USERS, async (index) => {
      const uri = `sip:user-${index}@example.org`;
      const phone = core.addHandset({
        service: "mcvideo",
        user: uri,
        onAnnouncement: () => void got.announcements++,
        onGroupData: () => void got.notifies++,
      });
      return { phone, ...(await api.createUser({ user: { uri, serviceAreas: [1] } })) };
    }),
  );

  const bearer = await lab.createBearer({ egress: "mb2u", bearer: { serviceAreas: [1] } });
  const confirmed = async () =>
    (await api.listAnnouncements({ parent: bearer.name })).confirmedCount === USERS;
  await timed("A new bearer confirmed by all", () =>
    until(confirmed, () => "announcements", { timeoutMs: 180_000, intervalMs: 500 }),
  );
  console.log(`  ${got.announcements} announcements`);

  const report = { listening: true, generalPurpose: true, tmgis: [parseTmgi(bearer.resource.tmgi)] };
  const reports = await timed("Their reports, 64 at a time", () =>
    inParallel(USERS, (index) => users[index].phone.reportListening(report), 64),
  );
  console.log(`  ${tally(reports)}`);

  const feed = core.addGroup({ service: "mcvideo", group: "sip:all@example.org" });
  await inParallel(GROUP_SIZE, (index) =>
    api.createSubscription({ parent: users[index].name, subscription: feed.subscribe(users[index].phone) }),
  );
  await feed.notify({});
  got.notifies = 0;
  const answers = await timed(`${GROUP_SIZE} NOTIFYs of one change, all at once`, () =>
    feed.notify({ status: "emergency" }),
  );
  await sleep(2000);
  console.log(
    `  ${tally(answers)}; ${bearer.countOf("groupData")} packets on the bearer, ${got.notifies} by unicast`,
  );
} finally {
  await lab.close();
}
