import type { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import type { EventLog } from "../../lib/platform/bus/event-log.js";
import type { Keyring } from "../../lib/platform/keyring/index.js";
import type { Logger } from "../../lib/platform/log.js";
import type { UdpEngine } from "../../lib/platform/udp/engine.js";
import type { Leases } from "./broadcast/leases.js";
import type { Outlets } from "./broadcast/outlets.js";
import type { Speaker } from "./broadcast/speaker.js";
import type { ReportPath } from "./call/report-path.js";
import type { Membership } from "./cluster/membership.js";
import type { SessionWriter } from "./cluster/session-writer.js";
import type { MappingMetrics } from "./metrics.js";
import type { Clock } from "./plane/clock.js";
import type { Counters } from "./plane/counters.js";
import type { Side } from "./plane/leg.js";
import type { PortPool } from "./plane/port-pool.js";
import type { Taps } from "./plane/taps.js";
import type { Settings } from "./settings.js";

/** What all the calls on one edge share. */
export interface EdgeParts {
  /** `edges/{edge}`. */
  readonly name: string;
  readonly settings: Settings;
  readonly hosts: Readonly<Record<Side, { readonly bind: string; readonly advertise: string }>>;
  readonly controllingLegsPerBlock: number;
  readonly log: Logger;
  readonly events: EventLog;
  readonly clock: Clock;
  readonly counters: Counters;
  readonly mappingMetrics: MappingMetrics;
  readonly engine: UdpEngine;
  readonly ports: PortPool;
  readonly taps: Taps;
  readonly bearers: BearerDirectory;
  readonly keyring: Keyring;
  readonly outlets: Outlets;
  readonly speaker: Speaker;
  readonly leases: Leases;
  readonly reportPath: ReportPath;
  readonly membership: Membership;
  readonly writer: SessionWriter;
}
