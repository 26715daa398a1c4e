import type { BearerBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import type { Bearer, BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import type { BusHandlers } from "../../lib/platform/bus/bus.js";
import { withDeadline } from "../../lib/platform/deadline.js";
import type { GrpcHandlers } from "../../lib/platform/grpc/handlers.js";
import { pageOf } from "../../lib/platform/grpc/paging.js";
import type { Claims } from "./capacity/claims.js";
import { digestOf } from "./records/digest.js";
import type { Rules } from "./records/edits.js";
import { present } from "./records/present.js";
import { checkName, createBearer, deleteBearer, suspendBearer, updateBearer } from "./records/requests.js";
import type { BearerTable } from "./records/table.js";

/** Well within a follower's own timeout, so that a frozen Redis does not keep it from our copy. */
const FRESH_READ_MS = 300;

export function apiHandlers(
  table: BearerTable,
  claims: Claims,
  rules: Rules,
): GrpcHandlers<BearerServiceService> {
  const read = async (name: string): Promise<Bearer> => {
    checkName(name);
    return present((await table.read()).require(name));
  };
  // The change is made, so a failure to read the capacity must not be taken for its failure.
  const written = (bearer: Bearer): Promise<Bearer> => claims.withCapacity(bearer).catch(() => bearer);
  return {
    createBearer: {
      role: "operator",
      handle: async (request) => written(await table.change((draft) => createBearer(draft, request, rules))),
    },
    getBearer: { role: "viewer", handle: async ({ name }) => claims.withCapacity(await read(name)) },
    listBearers: {
      role: "viewer",
      async handle(request) {
        const { items, nextPageToken } = pageOf((await table.read()).bearers(), request, ({ name }) => name);
        return {
          bearers: await Promise.all(items.map((bearer) => claims.withCapacity(bearer))),
          nextPageToken,
        };
      },
    },
    updateBearer: {
      role: "operator",
      handle: async (request) => written(await table.change((draft) => updateBearer(draft, request, rules))),
    },
    deleteBearer: {
      role: "operator",
      async handle(request) {
        await table.change((draft) => deleteBearer(draft, request, rules));
        return {};
      },
    },
    listReservations: {
      role: "viewer",
      async handle(request) {
        const all = await claims.reservations(await read(request.parent));
        const { items, nextPageToken } = pageOf(all, request, ({ name }) => name);
        return { reservations: items, nextPageToken };
      },
    },
  };
}

export function busHandlers(table: BearerTable, claims: Claims): BusHandlers<BearerBusServiceService> {
  return {
    async readBearers({ knownDigest }) {
      await withDeadline(table.sync(), FRESH_READ_MS, () => new Error("Redis is slow")).catch(
        () => undefined,
      );
      table.checkTrusted();
      const { version } = table.snapshot;
      const bearers = table.snapshot.bearers();
      const digest = digestOf(bearers.map(({ etag }) => etag).sort());
      const unchanged = digest === knownDigest;
      return { bearers: unchanged ? [] : bearers, digest, unchanged, version };
    },
    async suspendBearer(request) {
      await table.change((draft) => suspendBearer(draft, request));
      return {};
    },
    reserveCapacity: (request) => claims.reserve(request),
    renewCapacity: async (request) => ({ statuses: await claims.renew(request.claims) }),
    async releaseCapacity(request) {
      await claims.release(request);
      return {};
    },
  };
}
