import type { SocketAddress } from "../protocol/address.js";
import type { MediaDescription } from "../protocol/sdp/description.js";
import type { ControlMessage, GroupDataNotify, TransmissionControl } from "../protocol/rtcp/index.js";
import type { Tmgi } from "../protocol/tmgi.js";

export type Media = "video" | "audio";

/** How a packet came. `repair` is broadcast that was lost and rebuilt. */
export type Path = "broadcast" | "unicast" | "repair";

/** A group's dynamic data. An absent status is the normal one. */
export type GroupState = Omit<GroupDataNotify, "kind" | "ssrc" | "groupId">;

export type ReceiverEvent =
  /** Start or stop passing what a bearer carries for this address to `fromBearer`. */
  | { readonly kind: "join" | "leave"; readonly tmgi: Tmgi; readonly address: SocketAddress }
  /** Send a listening status report. Without `group` it is about the bearer and its general purpose subchannel. */
  | { readonly kind: "report"; readonly tmgi: Tmgi; readonly listening: boolean; readonly group?: string }
  /** `media` has the announced `m=` lines that the Map names. */
  | {
      readonly kind: "mapped";
      readonly group: string;
      readonly tmgi: Tmgi;
      readonly media: Readonly<Partial<Record<Media, MediaDescription | undefined>>>;
    }
  | { readonly kind: "unmapped"; readonly group: string; readonly tmgi: Tmgi }
  /** The group has no mapping left, not even one that still takes late packets. */
  | { readonly kind: "drained"; readonly group: string }
  /** Each packet once, in the order of its SSRC's sequence numbers. Decrypted if the group's GMK is held. */
  | {
      readonly kind: "rtp";
      readonly group: string;
      readonly media: Media;
      readonly packet: Buffer;
      readonly path: Path;
    }
  /** For the transmission participant, in clear. A group-wide message comes once. */
  | {
      readonly kind: "control";
      readonly group: string;
      readonly packet: Buffer;
      readonly message: ControlMessage;
      readonly path: Path;
    }
  /** A unicast message wants an ack, also if it is a copy and no `control` event follows. */
  | { readonly kind: "ackRequested"; readonly group: string; readonly message: TransmissionControl }
  /** The conversation moves to, or starts on, unicast: leave idle mode. */
  | { readonly kind: "paging"; readonly group: string }
  | ({ readonly kind: "groupData"; readonly group: string; readonly path: Path } & GroupState);

export const DROP_REASONS = [
  "malformed",
  // Not for an address, group or bearer that is followed. Normal on a shared bearer.
  "unmapped",
  // A second copy. Normal during a switch, and for repeated control.
  "duplicate",
  // Came after its place had been given up.
  "late",
  // Sent in clear, or under a key that is not held.
  "unknown_key",
  // Under a key that is held, but meant for another purpose or group.
  "wrong_key",
  "unauthenticated",
  "replayed",
  // A Map with an FEC port, from a bearer that was announced without FEC.
  "fec_undeclared",
  "over_limit",
] as const;

export type DropReason = (typeof DROP_REASONS)[number];

export interface ReceiverStats {
  /** RTP packets passed on. */
  readonly delivered: Record<Path, number>;
  /** Sequence numbers that were given up. A loss at the very end of a stream leaves no gap, and is not seen. */
  lost: number;
  readonly dropped: Record<DropReason, number>;
  repairPackets: number;
  /** FEC blocks that lacked a source packet when they expired. Unicast may have brought it. */
  unrepairedBlocks: number;
}

/** Where the parts of a receiver put what they find. */
export interface Output {
  readonly stats: ReceiverStats;
  emit(event: ReceiverEvent): void;
}

export function emptyStats(): ReceiverStats {
  return {
    delivered: { broadcast: 0, unicast: 0, repair: 0 },
    lost: 0,
    dropped: Object.fromEntries(DROP_REASONS.map((reason) => [reason, 0])) as Record<DropReason, number>,
    repairPackets: 0,
    unrepairedBlocks: 0,
  };
}
