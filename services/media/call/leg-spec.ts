import { type Leg as LegSpec, Stream } from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { LegKey } from "../../../lib/platform/keyring/index.js";
import {
  formatSocketAddress,
  ipFamily,
  isMulticast,
  isUnspecified,
  parseSocketAddress,
  type SocketAddress,
} from "../../../lib/protocol/address.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import type { EdgeParts } from "../edge-parts.js";
import { isMultiplexed, type Leg, type Remotes, type Side } from "../plane/leg.js";
import { CHANNEL, CHANNELS, type Channel } from "../plane/port-pool.js";

// Between the API's `Leg` message and the channels of a leg.

const STREAMS = [
  { name: "video", rtp: CHANNEL.video, rtcp: CHANNEL.videoRtcp },
  { name: "audio", rtp: CHANNEL.audio, rtcp: CHANNEL.audioRtcp },
  { name: "control", rtp: CHANNEL.control, rtcp: undefined },
] as const;

/** Which of its service's channels a leg has: under a single ingress, media and control part ways. */
export type Carriage = "all" | "media" | "control";

export function channelsOf(service: ServiceKind, carriage: Carriage): readonly Channel[] {
  const wanted = (channel: Channel): boolean => (channel === CHANNEL.control) === (carriage === "control");
  return CHANNELS[service].filter((channel) => carriage === "all" || wanted(channel));
}

/** Reads a leg's far addresses, refusing streams that it does not have. */
export function remotesOf(spec: LegSpec | undefined, side: Side, channels: readonly Channel[]): Remotes {
  const remotes = new Map<Channel, SocketAddress>();
  for (const { name, rtp, rtcp } of STREAMS) {
    const { remote = "", remoteRtcp = "" } = spec?.[name] ?? {};
    const field = `${side}_leg.${name}`;
    if (remote === "") continue;
    if (!channels.includes(rtp)) {
      const rule =
        "MCPTT has no video; with the SINGLE ingress, media is on the session's leg and control on members'";
      throw new MbmsError("LEG_INVALID", `${field} does not exist on this leg: ${rule}`);
    }
    const address = parseRemote(remote, `${field}.remote`);
    remotes.set(rtp, address);
    if (rtcp === undefined) continue;
    if (remoteRtcp !== "") remotes.set(rtcp, parseRemote(remoteRtcp, `${field}.remote_rtcp`));
    else if (address.port < 65535) remotes.set(rtcp, { host: address.host, port: address.port + 1 });
  }
  return remotes;
}

/** Refuses peers that this edge cannot reach, and its own ports, which would make a loop. */
export function checkReachable(edge: EdgeParts, side: Side, remotes: Remotes): void {
  const { bind } = edge.hosts[side];
  const ownHosts = Object.values(edge.hosts).flatMap((hosts) => [hosts.bind, hosts.advertise]);
  for (const remote of remotes.values()) {
    const text = `${side}_leg: ${formatSocketAddress(remote)}`;
    if (ipFamily(remote.host) !== ipFamily(bind)) {
      throw new MbmsError(
        "LEG_INVALID",
        `${text} is IPv${ipFamily(remote.host)}, but the edge binds ${bind}`,
      );
    }
    if (ownHosts.includes(remote.host) && edge.ports.isBound(remote.port)) {
      throw new MbmsError("LEG_INVALID", `${text} is one of the edge's own ports; give the peer's address`);
    }
  }
}

export function remotesFor(leg: Leg, spec: LegSpec | undefined): Remotes {
  return remotesOf(spec, leg.side, [...leg.block.ports.keys()]);
}

/** Sets the key and the peers at one instant, so that nothing passes in clear meanwhile. */
export function connectLeg(leg: Leg, spec: LegSpec | undefined, key: LegKey | undefined): void {
  leg.setKey(key);
  leg.connect(remotesFor(leg, spec));
}

/** `spec` with the local address of each of the leg's streams. */
export function describeLeg(leg: Leg, spec: LegSpec | undefined): LegSpec {
  const host = leg.call.edge.hosts[leg.side].advertise;
  const remotes = remotesFor(leg, spec);
  const local = (channel: Channel): string =>
    formatSocketAddress({ host, port: leg.block.firstPort + channel });
  const [video, audio, control] = STREAMS.map(({ name, rtp, rtcp }) => {
    if (!leg.block.ports.has(rtp)) return undefined;
    const localRtcp = rtcp === undefined ? "" : local(isMultiplexed(remotes, rtcp) ? rtp : rtcp);
    return { ...Stream.create(spec?.[name]), local: local(rtp), localRtcp };
  });
  return { video, audio, control, key: spec?.key ?? "" };
}

function parseRemote(text: string, field: string): SocketAddress {
  let address: SocketAddress;
  try {
    address = parseSocketAddress(text);
  } catch (error) {
    throw new MbmsError("ADDRESS_INVALID", `${field}: ${messageOf(error)}`);
  }
  if (address.port === 0 || isUnspecified(address.host) || isMulticast(address.host)) {
    throw new MbmsError(
      "ADDRESS_INVALID",
      `${field}: ${text} is not one peer's address; leave it empty until known`,
    );
  }
  return address;
}
