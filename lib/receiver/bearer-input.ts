import type { SocketAddress } from "../protocol/address.js";
import { type ControlMessage, isBearerAnnouncement } from "../protocol/rtcp/index.js";
import { isRtcp } from "../protocol/rtp/index.js";
import { type Tmgi, tmgiMatches } from "../protocol/tmgi.js";
import type { Bearer } from "./bearer.js";
import type { BearerTable } from "./bearer-table.js";
import { readControl } from "./control-reader.js";
import type { DropReason, Media, ReceiverStats } from "./events.js";
import type { GroupTable } from "./group-table.js";
import { covers, type HeldKey } from "./key-store.js";
import type { Mapping } from "./mapping.js";
import type { Timing } from "./options.js";
import type { Subchannels } from "./subchannels.js";

interface Parts {
  readonly bearers: BearerTable;
  readonly groups: GroupTable;
  readonly subchannels: Subchannels;
  readonly stats: ReceiverStats;
  readonly timing: Timing;
}

/** Where a control datagram arrived. One address may be both the general purpose subchannel and a control port. */
interface Arrived {
  readonly bearer: Bearer;
  readonly isGeneralPurpose: boolean;
  readonly mappings: readonly Mapping[];
  readonly path: "broadcast" | "repair";
  readonly nowMs: number;
}

/** Sorts what arrives on bearers (TS 24.581 §10.3.3). */
export class BearerInput {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  take(destination: SocketAddress, datagram: Buffer, nowMs: number, tmgi: Tmgi | undefined): void {
    const { host, port } = destination;
    const carries = (bearer: Bearer): boolean => !tmgi || tmgiMatches(bearer.tmgi, tmgi);
    const mappings = this.#parts.subchannels.at(destination).filter(({ bearer }) => carries(bearer));
    const general = this.#parts.bearers.all.find(
      (bearer) =>
        bearer.listening &&
        bearer.generalPurpose?.port === port &&
        bearer.generalPurpose.host === host &&
        carries(bearer),
    );
    const latest = mappings.at(-1);
    const role = latest?.roleOf(port);
    if (!general && latest && role && role !== "control") return this.#media(latest, role, datagram, nowMs);
    const bearer = general ?? latest?.bearer;
    if (!bearer) return this.#drop("unmapped");
    this.#control(datagram, {
      bearer,
      isGeneralPurpose: bearer === general,
      mappings,
      path: "broadcast",
      nowMs,
    });
  }

  #media(mapping: Mapping, role: Media | "fec", datagram: Buffer, nowMs: number): void {
    const { group, bearer } = mapping;
    mapping.heard(nowMs);
    mapping.mediaAtMs = nowMs;
    // With two subchannels, either may be the one that lags.
    const isShared = this.#parts.subchannels
      .of(group)
      .some((other) => other !== mapping && other.isBusy(nowMs));
    const lagMs = isShared ? this.#parts.timing.switchMs : 0;
    const dueMs = nowMs + mapping.gapMs + lagMs;
    for (const { media, packet, path } of mapping.unwrap(role, datagram, nowMs)) {
      if (isRtcp(packet))
        this.#control(packet, { bearer, isGeneralPurpose: false, mappings: [mapping], path, nowMs });
      else group.rtp(media, packet, { path, dueMs, mayFollowLoss: true }, nowMs);
    }
    if (lagMs === 0) group.startStreams(mapping, mapping.unicastDueMs(nowMs));
  }

  #control(datagram: Buffer, arrived: Arrived): void {
    const { bearer, isGeneralPurpose, mappings } = arrived;
    const isSecure = bearer.secure || mappings.some((mapping) => mapping.secure);
    // A Bearer Announcement has no SSRC word, so it cannot be protected. Nothing that rides with it is taken.
    const isExempt = isSecure && isGeneralPurpose && isBearerAnnouncement(datagram);
    const read = readControl(datagram, isSecure && !isExempt ? bearer.windows : undefined);
    if (typeof read === "string") {
      return this.#drop(read === "unknown_key" && isForOtherGroup(datagram, arrived) ? "unmapped" : read);
    }
    for (const message of read.messages) {
      const refusal =
        isExempt && message.kind !== "bearerAnnouncement"
          ? "unknown_key"
          : this.#message(message, read.key, arrived);
      if (refusal) this.#drop(refusal);
    }
  }

  #message(message: ControlMessage, key: HeldKey | undefined, arrived: Arrived): DropReason | undefined {
    const { bearers, groups, subchannels } = this.#parts;
    const { bearer, isGeneralPurpose, mappings, path, nowMs } = arrived;
    const isSubchannelControl =
      message.kind === "map" || message.kind === "unmap" || message.kind === "paging";
    if (key && (isSubchannelControl ? key.type !== "mscck" : key.type !== "musik" && key.type !== "mkfc"))
      return "wrong_key";

    switch (message.kind) {
      case "bearerAnnouncement":
        if (message.monitoring !== false) for (const tmgi of message.tmgis) bearers.answer(tmgi, nowMs);
        return undefined;
      case "map": {
        const target = isGeneralPurpose && (message.tmgi ? bearers.target(message.tmgi) : bearer);
        if (!target) return "unmapped";
        // Without the declaration, trailers would be passed on as media. Staying on unicast loses nothing.
        if (message.subchannel.fec && !bearer.fec) return "fec_undeclared";
        subchannels.map(message, groups.find(message.groupId), target, bearer, nowMs);
        return undefined;
      }
      case "unmap":
      case "paging": {
        // They carry the general purpose SSRC, so only the Group ID tells whom they are for.
        const group = groups.find(message.groupId);
        if (!group) return "unmapped";
        const candidates = isGeneralPurpose
          ? subchannels.all.filter(({ origin }) => origin === bearer)
          : mappings;
        const mapping = candidates.findLast((other) => other.group === group);
        if (!mapping && !isGeneralPurpose) return "unmapped";
        if (message.kind === "paging") {
          group.paging(mapping?.state === "mapped", nowMs);
          if (mapping?.state === "mapped") mapping.linger("paged", nowMs);
        } else if (mapping) subchannels.end(mapping, nowMs, { report: false });
        return undefined;
      }
      case "groupData": {
        const group = groups.find(message.groupId);
        if (!group) return "unmapped";
        if (key && !covers(key, group.key)) return "wrong_key";
        group.groupData(message, path);
        return undefined;
      }
      default: {
        const mapping = mappingOfSsrc(message.bytes, mappings);
        if (!mapping) return "unmapped";
        if (key && !covers(key, mapping.group.key)) return "wrong_key";
        mapping.heard(nowMs);
        mapping.group.control(message, path, nowMs);
        return undefined;
      }
    }
  }

  #drop(reason: DropReason): void {
    this.#parts.stats.dropped[reason]++;
  }
}

/** Groups that share a control port are told apart by the SSRC from their Map. Without one, the port is the group's own. */
function mappingOfSsrc(packet: Buffer, mappings: readonly Mapping[]): Mapping | undefined {
  const ssrc = packet.length >= 8 ? packet.readUInt32BE(4) : undefined;
  return mappings.findLast(({ subchannel }) => (subchannel.controlSsrc ?? ssrc) === ssrc);
}

/** Another group's control is under a key that we lack, and is no fault. */
function isForOtherGroup(packet: Buffer, { isGeneralPurpose, mappings }: Arrived): boolean {
  if (isGeneralPurpose || packet.length < 8 || mappingOfSsrc(packet, mappings)) return false;
  return mappings.every(({ generalPurposeSsrc }) => generalPurposeSsrc !== packet.readUInt32BE(4));
}
