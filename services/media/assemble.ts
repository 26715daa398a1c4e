import { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import { Keyring } from "../../lib/platform/keyring/index.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { openUdpEngine } from "../../lib/platform/udp/engine.js";
import { Leases } from "./broadcast/leases.js";
import { Outlets } from "./broadcast/outlets.js";
import { Speaker } from "./broadcast/speaker.js";
import { Calls } from "./call/calls.js";
import { ReportPath } from "./call/report-path.js";
import { BEAT_MS, Membership } from "./cluster/membership.js";
import { Ownership } from "./cluster/ownership.js";
import { Peers } from "./cluster/peers.js";
import { Self } from "./cluster/self.js";
import { SessionStore } from "./cluster/session-store.js";
import { SessionWriter } from "./cluster/session-writer.js";
import type { EdgeParts } from "./edge-parts.js";
import { mappingMetrics } from "./metrics.js";
import { Clock } from "./plane/clock.js";
import { Counters } from "./plane/counters.js";
import { PacketPath } from "./plane/packet-path.js";
import { PortPool } from "./plane/port-pool.js";
import { Taps } from "./plane/taps.js";
import type { Settings } from "./settings.js";

/** The receive buffer that one controlling leg needs for a keyframe. */
const BUFFER_BYTES_PER_LEG = 256 * 1024;

export interface Assembly {
  readonly edge: EdgeParts;
  readonly calls: Calls;
  readonly records: SessionStore;
  readonly peers: Peers;
  readonly self: Self;
}

/** Builds the edge's parts, each closed with the service. Fails if an address cannot be bound. */
export function assemble(context: ServiceContext<Settings>): Assembly {
  const { settings, log, bus, store, events, instanceId } = context;
  const counters = new Counters();
  // Others wait `lostAfter` from the last heartbeat, which may be up to a beat before the freeze.
  const clock = new Clock(settings.lostAfter - 2 * BEAT_MS, (error) => {
    if (counters.drops.internal++ % 10_000 === 0) log.error({ err: error }, "a packet could not be handled");
  });
  context.onStop(() => clock.close());
  const { backend, coalesce: coalesceMs, bufferBytes } = settings.udp;
  const engine = openUdpEngine({ backend, coalesceMs, onBatch: (count) => packets.handle(count) });
  context.onStop(() => engine.close());
  log.info({ backend: engine.backend, fallbackCause: engine.fallbackCause }, "UDP back end chosen");

  const hostsOf = ({ bind, advertise = bind }: Pick<Settings, "bind" | "advertise">) => ({ bind, advertise });
  const hosts = { client: hostsOf(settings), controlling: hostsOf(settings.controlling ?? settings) };
  const ports = new PortPool(engine, settings.ports, bufferBytes);
  const granted = [...new Set([hosts.client.bind, hosts.controlling.bind])].map((host) =>
    ports.probe(host, log),
  );
  const legsPerBuffer = Math.max(1, Math.floor(Math.min(...granted) / BUFFER_BYTES_PER_LEG));

  const bearers = new BearerDirectory({ bus, log });
  context.onStop(() => bearers.close());
  const keyring = new Keyring({ bus, log, transportSecret: context.shared.cluster.transportSecret });
  context.onStop(() => keyring.close());

  const taps = new Taps();
  const calls = new Calls(counters);
  const records = new SessionStore(store, instanceId);
  const peers: Peers = new Peers(context, () => membership.beatNow());
  const ownership = new Ownership(instanceId, bearers, keyring, peers);
  const membership = new Membership(context, clock, peers, ownership);
  const outlets = new Outlets({ engine, taps, counters, settings });
  const edge: EdgeParts = {
    name: `edges/${instanceId}`,
    controllingLegsPerBlock: Math.min(settings.legsPerPort, legsPerBuffer),
    mappingMetrics: mappingMetrics(context.metrics),
    speaker: new Speaker({ bus, bearers, keyring, outlets, membership }),
    leases: new Leases(context),
    reportPath: new ReportPath(context),
    writer: new SessionWriter(context, records, calls),
    ...{
      settings,
      hosts,
      log,
      events,
      clock,
      counters,
      engine,
      ports,
      taps,
      bearers,
      keyring,
      outlets,
      membership,
    },
  };
  const packets: PacketPath = new PacketPath(edge);
  return { edge, calls, records, peers, self: new Self(edge, calls, ownership, peers) };
}
