import type { SocketAddress } from "../protocol/address.js";
import { FEC_FLOW, FecDecoder, type RecoveredPacket } from "../protocol/fec/index.js";
import type { MapGroupToBearer, MbmsSubchannel } from "../protocol/rtcp/index.js";
import type { Bearer } from "./bearer.js";
import type { Media, ReceiverStats } from "./events.js";
import type { Group } from "./group.js";
import type { Timing } from "./options.js";

export type Role = Media | "control" | "fec";

export interface Payload {
  readonly media: Media;
  readonly packet: Buffer;
  readonly path: "broadcast" | "repair";
}

const ROLES: readonly Role[] = ["video", "audio", "fec", "control"];
const BUSY_MS = 200;
const MAX_MIN_BUFFER_MS = 10_000;
/** Keeps blocks beyond the wait for them, since a receiver that stalls reads its repair packets late. */
const BLOCK_GRACE_MS = 3000;

/** The association of a group with a subchannel (TS 24.581 §10.3.2), and that subchannel's FEC decoder. */
export class Mapping {
  readonly group: Group;
  /** Carries the subchannel. */
  readonly bearer: Bearer;
  /** Carried the Map. */
  readonly origin: Bearer;
  readonly subchannel: MbmsSubchannel;
  readonly generalPurposeSsrc: number;
  readonly secure: boolean;
  /** How long a gap that broadcast has passed may still be filled. */
  readonly gapMs: number;
  /** `paged` and `ended` still take what was in the pacer and the open FEC block. */
  state: "mapped" | "paged" | "ended" = "mapped";
  /** When it is dropped altogether. */
  deadlineMs: number;
  /** When media or repair last came. */
  mediaAtMs = -Infinity;
  readonly #mappedAtMs: number;
  readonly #timing: Timing;
  readonly #stats: ReceiverStats;
  readonly #decoder: FecDecoder | undefined;

  constructor(
    group: Group,
    map: MapGroupToBearer,
    bearers: Pick<Mapping, "bearer" | "origin">,
    context: { timing: Timing; stats: ReceiverStats },
    nowMs: number,
  ) {
    const { timing, stats } = context;
    this.group = group;
    this.bearer = bearers.bearer;
    this.origin = bearers.origin;
    this.subchannel = map.subchannel;
    this.generalPurposeSsrc = map.ssrc;
    this.secure = bearers.origin.secure;
    this.deadlineMs = nowMs + timing.silenceMs;
    this.#mappedAtMs = nowMs;
    this.#timing = timing;
    this.#stats = stats;
    const fec = map.subchannel.fec && bearers.origin.fec;
    this.gapMs = fec ? Math.min(fec.minBufferMs, MAX_MIN_BUFFER_MS) + timing.repairSlackMs : timing.reorderMs;
    this.#decoder = fec && new FecDecoder({ ...fec, holdMs: this.gapMs + BLOCK_GRACE_MS });
  }

  get mayRecover(): boolean {
    return this.#decoder?.mayRecover ?? false;
  }

  /** The addresses to join, or those of some roles alone. */
  addresses(roles = ROLES): SocketAddress[] {
    const ports = new Set(roles.flatMap((role) => this.subchannel[role]?.port ?? []));
    return [...ports].map((port) => ({ host: this.subchannel.address, port }));
  }

  roleOf(port: number): Role | undefined {
    return ROLES.find((role) => this.subchannel[role]?.port === port);
  }

  /** Whether packets may be queued for it. A pacer that has a queue never falls silent. */
  isBusy(nowMs: number): boolean {
    return nowMs - this.mediaAtMs <= BUSY_MS;
  }

  /** While the switch to it may still be under way: how long unicast that was sent by now can take. */
  unicastDueMs(nowMs: number): number | undefined {
    const { switchMs, reorderMs } = this.#timing;
    return nowMs < this.#mappedAtMs + switchMs ? nowMs + reorderMs : undefined;
  }

  heard(nowMs: number): void {
    if (this.state === "mapped") this.deadlineMs = nowMs + this.#timing.silenceMs;
  }

  linger(state: "paged" | "ended", nowMs: number): void {
    this.state = state;
    this.deadlineMs = nowMs + this.#timing.switchMs + this.gapMs;
  }

  /** What a datagram to a media or FEC port yields: itself without its trailer, and whatever it lets be rebuilt. */
  unwrap(role: Media | "fec", datagram: Buffer, nowMs: number): Payload[] {
    const decoder = this.#decoder;
    if (!decoder) {
      if (role !== "fec") return [{ media: role, packet: datagram, path: "broadcast" }];
      this.#stats.dropped.unmapped++;
      return [];
    }
    return this.#counting(decoder, () => {
      if (role === "fec") return repaired(decoder.repair(datagram, nowMs));
      const source = decoder.source(FEC_FLOW[role], datagram, nowMs);
      if (!source) return [];
      return [{ media: role, packet: source.payload, path: "broadcast" }, ...repaired(source.recovered)];
    });
  }

  close(): void {
    const decoder = this.#decoder;
    if (decoder) this.#counting(decoder, () => decoder.expire(Infinity));
  }

  #counting<Result>({ stats }: FecDecoder, run: () => Result): Result {
    const { repairPackets, unrepairedBlocks, malformedPackets } = stats;
    const result = run();
    this.#stats.repairPackets += stats.repairPackets - repairPackets;
    this.#stats.unrepairedBlocks += stats.unrepairedBlocks - unrepairedBlocks;
    this.#stats.dropped.malformed += stats.malformedPackets - malformedPackets;
    return result;
  }
}

function repaired(packets: readonly RecoveredPacket[]): Payload[] {
  return packets.flatMap(({ flow, payload }) => {
    if (flow !== FEC_FLOW.video && flow !== FEC_FLOW.audio) return [];
    return { media: flow === FEC_FLOW.video ? "video" : "audio", packet: payload, path: "repair" };
  });
}
