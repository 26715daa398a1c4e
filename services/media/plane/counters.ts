export const DROP_REASONS = [
  /** From an address that is no leg's peer. */
  "unknown_source",
  "malformed",
  /** The leg that it should leave on has no remote address yet. */
  "no_destination",
  /** A key, or an SRTCP index for it, is missing: never sent in clear instead. */
  "no_key",
  "unknown_key",
  "unauthenticated",
  "replayed",
  "reflected",
  /** More control or RTCP on one leg than any peer needs. */
  "rate_limited",
  /** A single ingress brought more than the edge can fan out. */
  "overload",
  /** Handling it threw, which is our bug. */
  "internal",
] as const;

export type DropReason = (typeof DROP_REASONS)[number];

/** Downlink media towards handsets, in octets of UDP payload. */
export class TrafficCount {
  unicastBytes = 0;
  broadcastBytes = 0;
  sparedBytes = 0;

  add(other: TrafficCount): this {
    this.unicastBytes += other.unicastBytes;
    this.broadcastBytes += other.broadcastBytes;
    this.sparedBytes += other.sparedBytes;
    return this;
  }
}

/** Plain fields for the packet path; the metrics read them at scrape time. */
export class Counters {
  readonly drops = Object.fromEntries(DROP_REASONS.map((reason) => [reason, 0])) as Record<
    DropReason,
    number
  >;
  /** That of sessions which have left this edge. */
  readonly pastTraffic = new TrafficCount();
  readonly subchannelMessages = { map: 0, unmap: 0, paging: 0 };
  /** Of the general purpose subchannel's messages, those that did not go out. */
  unsentMessages = 0;
  readonly controlMessages = { uplink: 0, unicast: 0, broadcast: 0, repeated: 0, merged: 0, acked: 0 };
  broadcastPackets = 0;
  repairPackets = 0;
  duplicatePackets = 0;
  /** Broadcast packets larger than their bearer's MTU, which go out in fragments. */
  oversizedPackets = 0;
}
