import { Edge_State, edge_StateToJSON } from "../../lib/api/generated/mcxcast/v1/edge.js";
import {
  Mapping_State,
  mapping_StateToJSON,
  Member_Path,
  member_PathToJSON,
} from "../../lib/api/generated/mcxcast/v1/session.js";
import type { Metrics } from "../../lib/platform/metrics.js";
import type { UdpStats } from "../../lib/platform/udp/engine.js";
import { ENDINGS, type Ending } from "./broadcast/endings.js";
import type { Calls } from "./call/calls.js";
import type { Self } from "./cluster/self.js";
import type { EdgeParts } from "./edge-parts.js";

export interface MappingMetrics {
  mapped(waitedSeconds: number): void;
  ended(ending: Ending): void;
}

export function mappingMetrics(metrics: Metrics): MappingMetrics {
  const delay = metrics.histogram({
    name: "map_delay_seconds",
    help: "Time from choosing a bearer to the first Map Group To Bearer.",
    buckets: [0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5, 2, 10],
  });
  const endings = metrics.counter({
    name: "mappings_ended_total",
    help: "Conversations that left a bearer.",
    labels: ["reason"],
  });
  for (const reason of Object.keys(ENDINGS)) endings.inc({ reason }, 0);
  return { mapped: (seconds) => delay.observe({}, seconds), ended: (reason) => endings.inc({ reason }) };
}

/** Everything here is read at scrape time, so the packet path only adds to plain fields. */
export function exportEdgeMetrics(metrics: Metrics, edge: EdgeParts, calls: Calls, self: Self): void {
  const { counters, ports, engine, clock, reportPath } = edge;
  const counter = (name: string, help: string, read: () => number): void =>
    metrics.counterFrom({ name, help }, read);
  const gauge = (name: string, help: string, read: () => number): void =>
    metrics.gaugeFrom({ name, help }, read);
  const by = (
    kind: "counterFrom" | "gaugeFrom",
    name: string,
    help: string,
    label: string,
    read: () => Readonly<Record<string, number>>,
  ): void =>
    metrics[kind]({ name, help, labels: [label] }, () =>
      Object.entries(read()).map(([value, count]) => [{ [label]: value }, count] as const),
    );

  // The kernel's counts cost a system call per socket, so one scrape reads them once.
  let cached: UdpStats | undefined;
  const udp = (): UdpStats => {
    if (!cached) setImmediate(() => (cached = undefined));
    return (cached ??= engine.stats());
  };

  counter("received_packets_total", "Datagrams read from the legs' ports.", () => udp().receivedPackets);
  counter("sent_packets_total", "Datagrams sent, on legs and bearers.", () => udp().sentPackets);
  by(
    "counterFrom",
    "dropped_packets_total",
    "Packets dropped; `kernel` counts full receive buffers.",
    "reason",
    () => ({
      ...counters.drops,
      kernel: udp().kernelDrops,
      truncated: udp().truncated,
      send_failed: Object.values(udp().sendErrors).reduce((sum, count) => sum + count, 0),
    }),
  );
  by(
    "counterFrom",
    "send_errors_total",
    "Datagrams that the kernel refused.",
    "errno",
    () => udp().sendErrors,
  );
  counter("unicast_bytes_total", "Media sent to handsets by unicast.", () => calls.traffic().unicastBytes);
  counter(
    "broadcast_bytes_total",
    "Media sent on bearers, FEC included.",
    () => calls.traffic().broadcastBytes,
  );
  counter(
    "spared_bytes_total",
    "Unicast media not sent, as its member listens to a bearer.",
    () => calls.traffic().sparedBytes,
  );
  counter("broadcast_packets_total", "RTP packets sent on bearers.", () => counters.broadcastPackets);
  counter("repair_packets_total", "FEC repair packets sent on bearers.", () => counters.repairPackets);
  counter(
    "duplicate_packets_total",
    "Listeners' copies of RTP that a bearer had carried.",
    () => counters.duplicatePackets,
  );
  counter(
    "oversized_packets_total",
    "Packets above their bearer's MTU, sent in fragments.",
    () => counters.oversizedPackets,
  );
  by(
    "counterFrom",
    "control_messages_total",
    "Transmission and floor control, by what became of it.",
    "outcome",
    () => counters.controlMessages,
  );
  by(
    "counterFrom",
    "subchannel_messages_total",
    "Subchannel control messages.",
    "message",
    () => counters.subchannelMessages,
  );
  counter(
    "unsent_bearer_messages_total",
    "Control that lacked a key or the bearer's owner.",
    () => counters.unsentMessages,
  );

  gauge("sessions", "Sessions on this edge.", () => calls.size);
  gauge("member_limit", "The most members that this edge takes.", () => edge.settings.maxMembers);
  by("gaugeFrom", "members", "Members, by how they get media.", "path", () =>
    tally(
      Member_Path,
      member_PathToJSON,
      [...calls.all()].flatMap((call) => [...call.members.values()].map(({ path }) => path)),
    ),
  );
  by("gaugeFrom", "mappings", "Conversations on, or waiting for, a bearer.", "state", () =>
    tally(
      Mapping_State,
      mapping_StateToJSON,
      calls.mappings().map((mapping) => mapping.view().state),
    ),
  );
  by("gaugeFrom", "edge_state", "1 for the state that this edge is in.", "state", () =>
    tally(Edge_State, edge_StateToJSON, [self.state]),
  );
  by("gaugeFrom", "ports", "Ports of the edge's range.", "state", () => ({
    used: ports.usedPorts,
    free: ports.freePorts,
  }));
  by("gaugeFrom", "udp_backend_info", "The UDP back end that runs.", "backend", () => ({
    [engine.backend]: 1,
  }));
  gauge("free_port_blocks", "Blocks of ports left for legs.", () => ports.freeBlocks);
  gauge("sockets", "Open UDP sockets.", () => udp().sockets);
  gauge("peer_addresses", "Far addresses that legs and bearers hold.", () => udp().peers);
  gauge("timers", "Timers set for conversations.", () => clock.armed);
  gauge(
    "owned_bearers",
    "Bearers whose general purpose subchannel this edge sends on.",
    () => self.describe().ownedBearers.length,
  );
  gauge("in_doubt", "1 while NATS is silent, so that listeners get unicast too.", () =>
    Number(reportPath.inDoubt(false)),
  );
}

/** How often each value of a proto enum occurs, by its name in lower case. */
function tally<T extends number>(
  all: Readonly<Record<string, T>>,
  nameOf: (value: T) => string,
  values: readonly T[],
): Record<string, number> {
  const real = Object.values(all).filter((value) => value > 0);
  return Object.fromEntries(
    real.map((value) => [nameOf(value).toLowerCase(), values.filter((other) => other === value).length]),
  );
}
