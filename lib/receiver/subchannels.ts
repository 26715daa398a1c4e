import { formatSocketAddress, type SocketAddress } from "../protocol/address.js";
import type { MapGroupToBearer } from "../protocol/rtcp/index.js";
import { formatTmgi } from "../protocol/tmgi.js";
import type { Bearer } from "./bearer.js";
import type { Output } from "./events.js";
import type { Group } from "./group.js";
import { Mapping } from "./mapping.js";
import type { Timing } from "./options.js";

const MAX_MAPPINGS = 128;

/** The mappings that a handset follows (TS 24.581 §10.3.2, §10.3.4), and the addresses that it has joined. */
export class Subchannels {
  readonly #output: Output;
  readonly #timing: Timing;
  #mappings: readonly Mapping[] = [];
  /** How many users each address of each bearer has: groups may share a control port. */
  readonly #joined = new Map<string, number>();

  constructor(output: Output, timing: Timing) {
    this.#output = output;
    this.#timing = timing;
  }

  get all(): readonly Mapping[] {
    return this.#mappings;
  }

  of(group: Group): Mapping[] {
    return this.#mappings.filter((mapping) => mapping.group === group);
  }

  at({ host, port }: SocketAddress): Mapping[] {
    return this.#mappings.filter((mapping) => mapping.subchannel.address === host && mapping.roleOf(port));
  }

  /** Takes a Map. `group` is absent if the handset is not in it, but the Map may still tell that a subchannel has changed hands. */
  map(
    message: MapGroupToBearer,
    group: Group | undefined,
    bearer: Bearer,
    origin: Bearer,
    nowMs: number,
  ): void {
    const wanted = JSON.stringify(message.subchannel);
    const onBearer = this.#mappings.filter((mapping) => mapping.bearer === bearer);
    const same = onBearer.find(
      (mapping) => mapping.group === group && JSON.stringify(mapping.subchannel) === wanted,
    );
    if (same && same.state !== "ended") return same.heard(nowMs);

    const next = group && this.#open(message, group, bearer, origin, nowMs);
    for (const old of onBearer) {
      const clashes = takesOver(message, old);
      if (clashes || old.group === group) this.end(old, nowMs, { report: false });
      if (clashes) this.#remove(old);
    }
    if (!next) return void this.#output.stats.dropped[group ? "over_limit" : "unmapped"]++;
    const { video, audio, controlSsrc } = message.subchannel;
    if (controlSsrc !== undefined && controlSsrc !== message.ssrc) bearer.windows.forget(controlSsrc);
    const media = {
      video: video && origin.media[video.line - 1],
      audio: audio && origin.media[audio.line - 1],
    };
    this.#output.emit({ kind: "mapped", group: next.group.name, tmgi: bearer.tmgi, media });
    this.#output.emit({ kind: "report", tmgi: bearer.tmgi, listening: true, group: next.group.name });
  }

  /** Ends a mapping. It goes on taking late media and repair for a moment. `report` tells the server to resume unicast. */
  end(mapping: Mapping, nowMs: number, { report }: { readonly report: boolean }): void {
    if (mapping.state === "ended") return;
    const about = { tmgi: mapping.bearer.tmgi, group: mapping.group.name };
    if (report && mapping.state === "mapped")
      this.#output.emit({ kind: "report", ...about, listening: false });
    mapping.linger("ended", nowMs);
    this.#output.emit({ kind: "unmapped", ...about });
  }

  /** Ends a mapping and takes nothing more from it. */
  drop(mapping: Mapping, nowMs: number): void {
    this.end(mapping, nowMs, { report: true });
    this.#remove(mapping);
  }

  join(bearer: Bearer, address: SocketAddress): void {
    this.#count(bearer, address, 1);
  }

  leave(bearer: Bearer, address: SocketAddress): void {
    this.#count(bearer, address, -1);
  }

  #open(
    message: MapGroupToBearer,
    group: Group,
    bearer: Bearer,
    origin: Bearer,
    nowMs: number,
  ): Mapping | undefined {
    if (this.#mappings.length >= MAX_MAPPINGS) return undefined;
    const context = { timing: this.#timing, stats: this.#output.stats };
    const mapping = new Mapping(group, message, { bearer, origin }, context, nowMs);
    this.#mappings = [...this.#mappings, mapping];
    for (const address of mapping.addresses()) this.join(bearer, address);
    return mapping;
  }

  #remove(mapping: Mapping): void {
    this.#mappings = this.#mappings.filter((other) => other !== mapping);
    mapping.close();
    for (const address of mapping.addresses()) this.leave(mapping.bearer, address);
    if (this.of(mapping.group).length === 0)
      this.#output.emit({ kind: "drained", group: mapping.group.name });
  }

  #count({ tmgi }: Bearer, address: SocketAddress, change: 1 | -1): void {
    const key = `${formatTmgi(tmgi)} ${formatSocketAddress(address)}`;
    const before = this.#joined.get(key) ?? 0;
    if (before + change === 0) this.#joined.delete(key);
    else this.#joined.set(key, before + change);
    if (before === 0 || before + change === 0)
      this.#output.emit({ kind: change > 0 ? "join" : "leave", tmgi, address });
  }
}

/** A Map names no RTP SSRC, so one media port carries one group. */
function takesOver({ subchannel }: MapGroupToBearer, old: Mapping): boolean {
  const ports = [subchannel.video, subchannel.audio, subchannel.fec].map((line) => line?.port);
  return old
    .addresses(["video", "audio", "fec"])
    .some(({ host, port }) => host === subchannel.address && ports.includes(port));
}
