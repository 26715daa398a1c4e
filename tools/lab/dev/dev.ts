import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { defaultPorts, SERVICE_NAMES, type ServiceName } from "../../../lib/platform/service/names.js";
import { formatSocketAddress } from "../../../lib/protocol/address.js";
import { formatFields, formatTable } from "../../cli/output.js";
import { isFree } from "../cluster/ports.js";
import type { SettingsTree } from "../cluster/settings-tree.js";
import { LOOPBACK } from "../leg.js";
import type { LabBearer } from "../scenario/bearer.js";
import { type Lab, startLab } from "../scenario/lab.js";
import { startTraffic } from "./traffic.js";

export interface DevOptions {
  readonly traffic: boolean;
  /** Of the bearers that `traffic` makes. */
  readonly egress: "mb2u" | "multicast";
  /** Whether to try the services' default ports first. */
  readonly defaultPorts: boolean;
}

export interface DevAddresses {
  readonly replicas: readonly { service: ServiceName; instanceId: string; grpc: string; admin: string }[];
  readonly nats: string;
  readonly redis: string;
  readonly bmsc: string;
  readonly sipCore: string;
  /** A settings file with which the operator's commands find this cluster. */
  readonly config: string;
  readonly logs: string;
  /** The bearers that `traffic` made. */
  readonly bearers: readonly { name: string; tmgi: string; generalPurpose: string }[];
}

export interface DevContext {
  readonly onReady: (addresses: DevAddresses) => void;
  readonly onProgress: (line: string) => void;
  readonly signal: AbortSignal;
}

/** Runs a cluster and its simulated network until `signal` aborts. */
export async function runDev(
  options: DevOptions,
  { onReady, onProgress, signal }: DevContext,
): Promise<void> {
  const ports = options.defaultPorts ? await freeDefaultPorts() : {};
  const replicaSettings = (service: ServiceName): SettingsTree | undefined => ports[service];
  const lab = await startLab({ secure: true, history: 0, cluster: { replicaSettings, signal, onProgress } });
  try {
    const egress = options.egress === "mb2u" ? "mb2c" : "multicast";
    const traffic = options.traffic
      ? await startTraffic(lab, egress, { signal, warn: onProgress })
      : undefined;
    onReady(describe(lab, traffic?.bearers ?? []));
    for (const { name, exited, logPath } of lab.cluster.replicas()) {
      void exited.then(() => signal.aborted || onProgress(`${name} has stopped. Its log is ${logPath}`));
    }
    if (!signal.aborted) await (traffic?.done ?? once(signal, "abort"));
  } finally {
    await lab.close();
  }
}

export function formatAddresses({
  replicas,
  nats,
  redis,
  bmsc,
  sipCore,
  config,
  logs,
  bearers,
}: DevAddresses): string {
  const services = replicas.map(({ service, grpc, admin }) => [service, grpc, `http://${admin}/metrics`]);
  const onAir = bearers.map(({ name, tmgi, generalPurpose }) => [name, tmgi, generalPurpose]);
  return [
    formatTable(["SERVICE", "GRPC", "METRICS"], services),
    formatFields([
      ["NATS", nats],
      ["Redis", redis],
      ["Simulated BM-SC", bmsc],
      ["Simulated SIP core", sipCore],
      ["Logs", logs],
    ]),
    ...(onAir.length > 0 ? [formatTable(["BEARER", "TMGI", "GENERAL PURPOSE SUBCHANNEL"], onAir)] : []),
    `In another terminal:\n  export MCXCAST_CONFIG='${config.replaceAll("'", "'\\''")}'\n  mcxcast status`,
    "Ready. Ctrl-C stops everything and deletes its files.",
  ].join("\n\n");
}

/** All or none: with some of each, a client that assumes the defaults would reach two clusters. */
async function freeDefaultPorts(): Promise<Partial<Record<ServiceName, SettingsTree>>> {
  const wanted = SERVICE_NAMES.map((service) => ({ service, ...defaultPorts(service) }));
  const free = await Promise.all(wanted.flatMap(({ grpc, admin }) => [isFree(grpc), isFree(admin)]));
  if (free.includes(false)) return {};
  return Object.fromEntries(
    wanted.map(({ service, grpc, admin }) => [service, { grpc: { port: grpc }, admin: { port: admin } }]),
  );
}

function describe({ cluster, bmsc, sipCore }: Lab, bearers: readonly LabBearer[]): DevAddresses {
  const replicas = cluster.replicas().map(({ service, instanceId, grpcAddress, adminAddress }) => {
    return { service, instanceId, grpc: grpcAddress, admin: adminAddress };
  });
  const config = join(cluster.directory, "client.yaml");
  writeFileSync(config, stringify({ client: { address: replicas.map(({ grpc }) => grpc).join(",") } }));
  return {
    replicas,
    nats: `${LOOPBACK}:${cluster.nats[0]?.port}`,
    redis: `${LOOPBACK}:${cluster.redis[0]?.port}`,
    bmsc: formatSocketAddress(bmsc.address),
    sipCore: sipCore?.uri ?? "",
    config,
    logs: cluster.directory,
    bearers: bearers.map(({ resource: { name, tmgi, generalPurposeSubchannel: general } }) => {
      return { name, tmgi, generalPurpose: `${general?.address}:${general?.port}` };
    }),
  };
}
