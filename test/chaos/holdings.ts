import { BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { SubchannelServiceService } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import { connectGrpc } from "../../lib/platform/grpc/client.js";
import { sumOf } from "../../tools/lab/cluster/samples.js";

const EDGE_GAUGES = [
  ["sessions"],
  ["members"],
  ["mappings"],
  ["timers"],
  ["peer_addresses"],
  ["ports", { state: "used" }],
];

/** All that calls hold in a cluster, by name. With no calls it is empty. */
export async function holdings(cluster) {
  const bearers = connectGrpc(BearerServiceService, cluster.replica("bearer").grpcAddress);
  const pools = connectGrpc(SubchannelServiceService, cluster.replica("subchannel").grpcAddress);
  const held = [];
  try {
    for (const { name, capacity } of (await bearers.listBearers({})).bearers) {
      held.push([`${name} reserved`, capacity.reservedBps], [`${name} waiting`, capacity.waitingCount]);
    }
    for (const { name, usedCount, usedSsrcCount } of (await pools.listPools({})).pools) {
      held.push([`${name} subchannels`, usedCount], [`${name} SSRCs`, usedSsrcCount]);
    }
  } finally {
    bearers.close();
    pools.close();
  }
  for (const edge of cluster.replicas("media")) {
    const samples = await edge.metrics();
    for (const [name, labels] of EDGE_GAUGES)
      held.push([`${edge.name} ${name}`, sumOf(samples, `mcxcast_media_${name}`, labels)]);
  }
  return Object.fromEntries(held.filter(([, count]) => count !== 0));
}
