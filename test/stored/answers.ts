// Everything that the public API shows of stored state, in the JSON form of its messages.

import { Bearer, BearerServiceService, Reservation } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { Edge, EdgeServiceService } from "../../lib/api/generated/mcxcast/v1/edge.js";
import { Event, EventServiceService } from "../../lib/api/generated/mcxcast/v1/event.js";
import { Key, KeyServiceService, KmsMaterial } from "../../lib/api/generated/mcxcast/v1/key.js";
import {
  Announcement,
  NotificationServiceService,
  Subscription,
  User,
} from "../../lib/api/generated/mcxcast/v1/notification.js";
import { Member, Session, SessionServiceService } from "../../lib/api/generated/mcxcast/v1/session.js";
import { Lease, Pool, SubchannelServiceService } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import type { ServiceName } from "../../lib/platform/service/names.js";
import type { Cluster } from "../../tools/lab/cluster/cluster.js";

async function under<T>(parents: { name: string }[], list: (parent: string) => Promise<T[]>): Promise<T[]> {
  return (await Promise.all(parents.map(({ name }) => list(name)))).flat();
}

/** Leaves out etags, which may be computed anew, and what a running cluster changes by itself. */
function json<T>(codec: { toJSON(message: T): unknown }, messages: T[], ...moving: string[]): unknown[] {
  const kept = (field: string, value: unknown) => (["etag", ...moving].includes(field) ? undefined : value);
  return JSON.parse(JSON.stringify(messages.map(codec.toJSON), kept));
}

export const READ_ANSWERS: Record<ServiceName, (cluster: Cluster) => Promise<object>> = {
  async bearer(cluster) {
    const client = cluster.client(BearerServiceService);
    const { bearers } = await client.listBearers({});
    const held = await under(
      bearers,
      async (parent) => (await client.listReservations({ parent })).reservations,
    );
    return { bearers: json(Bearer, bearers), reservations: json(Reservation, held, "expireTime") };
  },

  async subchannel(cluster) {
    const client = cluster.client(SubchannelServiceService);
    const { pools } = await client.listPools({});
    const leases = await under(pools, async (parent) => (await client.listLeases({ parent })).leases);
    return { pools: json(Pool, pools), leases: json(Lease, leases, "expireTime") };
  },

  async media(cluster) {
    const client = cluster.client(SessionServiceService);
    const { sessions } = await client.listSessions({});
    const members = await under(sessions, async (parent) => (await client.listMembers({ parent })).members);
    const { edges } = await cluster.client(EdgeServiceService).listEdges({});
    return {
      sessions: json(Session, sessions, "traffic"),
      members: json(Member, members, "explanation"),
      edges: json(Edge, edges, "traffic", "startTime", "udpBackend"),
    };
  },

  async notification(cluster) {
    const client = cluster.client(NotificationServiceService);
    const { users } = await client.listUsers({});
    const { bearers } = await cluster.client(BearerServiceService).listBearers({});
    const held = await under(
      users,
      async (parent) => (await client.listSubscriptions({ parent })).subscriptions,
    );
    const told = await under(
      bearers,
      async (parent) => (await client.listAnnouncements({ parent })).announcements,
    );
    return {
      users: json(User, users),
      subscriptions: json(Subscription, held),
      announcements: json(Announcement, told),
    };
  },

  async security(cluster) {
    const client = cluster.client(KeyServiceService);
    return {
      keys: json(Key, (await client.listKeys({})).keys),
      kmsMaterial: json(KmsMaterial, [await client.getKmsMaterial({})]),
    };
  },
};

/** The oldest `count` entries of the stream. */
export async function readEvents(cluster: Cluster, count: number): Promise<{ events: unknown[] }> {
  const events: unknown[] = [];
  const watch = cluster
    .client(EventServiceService)
    .watchEvents({ recentCount: 100_000 }, { timeoutMs: 20_000 });
  for await (const { event, gap } of watch) {
    if (event || gap) events.push(event ? json(Event, [event])[0] : "gap");
    if (events.length === count) break;
  }
  return { events };
}
