import type { SubchannelServiceService } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import type { GrpcHandlers } from "../../lib/platform/grpc/handlers.js";
import { parseName, required } from "../../lib/platform/grpc/names.js";
import { pageOf } from "../../lib/platform/grpc/paging.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { type Leases, leaseName } from "./leases.js";
import type { Pools } from "./pools.js";

export function subchannelApi(pools: Pools, leases: Leases): GrpcHandlers<typeof SubchannelServiceService> {
  return {
    getPool: {
      role: "viewer",
      async handle({ name }) {
        const [pool] = await pools.describe([await pools.bearer(parseName("pools/{pool}", name).pool)]);
        return required(pool, name);
      },
    },
    listPools: {
      role: "viewer",
      async handle(request) {
        const { items, nextPageToken } = pageOf(await pools.all(), request, ({ name }) => name);
        return { pools: items, nextPageToken };
      },
    },
    getLease: {
      role: "viewer",
      async handle({ name }) {
        const { pool, lease } = parseName("pools/{pool}/leases/{lease}", name);
        const [found] = await leases.read([`${pool}/${lease}`]);
        if (!found) throw new MbmsError("LEASE_NOT_FOUND", `there is no ${name}`);
        return found;
      },
    },
    listLeases: {
      role: "viewer",
      async handle(request) {
        const { pool } = parseName("pools/{pool}", request.parent);
        const keys = (await leases.keys()).filter((key) => pool === "-" || key.startsWith(`${pool}/`));
        if (keys.length === 0 && pool !== "-") await pools.bearer(pool);
        const { items, nextPageToken } = pageOf(keys, request, leaseName);
        return { leases: await leases.read(items), nextPageToken };
      },
    },
  };
}
