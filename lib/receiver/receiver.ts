import type { SocketAddress } from "../protocol/address.js";
import type { Announcement, GroupData, KeyDownload } from "../protocol/announcement/index.js";
import { isRtcp } from "../protocol/rtp/index.js";
import type { Tmgi } from "../protocol/tmgi.js";
import { BearerInput } from "./bearer-input.js";
import { BearerTable } from "./bearer-table.js";
import { emptyStats, type Media, type ReceiverEvent, type ReceiverStats } from "./events.js";
import { GroupTable } from "./group-table.js";
import { KeyStore } from "./key-store.js";
import { type ReceiverOptions, resolveTiming, type Timing } from "./options.js";
import { Subchannels } from "./subchannels.js";

/**
 * One handset's MBMS interface (TS 24.581 §10.3, TS 24.380 §10.3), without sockets, timers or a clock.
 *
 * `nowMs` is any clock that does not go back. No datagram makes it throw, and it keeps no reference to one;
 * a buffer in an event may be a view of the datagram that caused it. Nothing is given up except in `advance`,
 * so a caller that has stalled should read its sockets first.
 */
export class Receiver {
  readonly stats: ReceiverStats = emptyStats();
  readonly keys: KeyStore;
  readonly #onEvent: (event: ReceiverEvent) => void;
  readonly #timing: Timing;
  readonly #subchannels: Subchannels;
  readonly #bearers: BearerTable;
  readonly #groups: GroupTable;
  readonly #input: BearerInput;
  /** Events wait until the state is whole again, so that a handler can call back in. */
  readonly #events: ReceiverEvent[] = [];
  #isDispatching = false;

  constructor(options: ReceiverOptions) {
    const { stats } = this;
    const output = { stats, emit: (event: ReceiverEvent) => void this.#events.push(event) };
    const timing = resolveTiming(options.timing);
    const keys = new KeyStore(options.service ?? "mcvideo", options.identity);
    const subchannels = new Subchannels(output, timing);
    const bearers = new BearerTable(options, output, keys, subchannels);
    const groups = new GroupTable(output, keys, (group) => subchannels.of(group).length > 0);
    if (options.groups) groups.set(options.groups);
    this.keys = keys;
    this.#onEvent = options.onEvent;
    this.#timing = timing;
    this.#subchannels = subchannels;
    this.#bearers = bearers;
    this.#groups = groups;
    this.#input = new BearerInput({ bearers, groups, subchannels, stats, timing });
  }

  /** When to call `advance`. Any other call may bring it forward. Infinity if nothing waits. */
  get deadlineMs(): number {
    let deadlineMs = Infinity;
    for (const group of this.#groups.all) deadlineMs = Math.min(deadlineMs, group.deadlineMs);
    for (const mapping of this.#subchannels.all) deadlineMs = Math.min(deadlineMs, mapping.deadlineMs);
    return deadlineMs;
  }

  /** Takes new, changed and cancelled bearers. If its FEC declaration or key message is bad, it throws and no bearer changes. */
  announce(announcement: Announcement, nowMs: number): void {
    this.#bearers.announce(announcement, nowMs);
    this.#dispatch();
  }

  cancel(tmgi: Tmgi, nowMs: number): void {
    this.#bearers.cancel(tmgi, nowMs);
    this.#dispatch();
  }

  /** Takes a MuSiK download. Throws unless its key message verifies. */
  download({ scope, groups, keyMessage }: KeyDownload): void {
    this.keys.open(keyMessage, "musik", scope === "explicit" ? groups : undefined);
  }

  /** Tells whether the radio hears a bearer well. Told before it fades, the move to unicast loses nothing. */
  setCoverage(tmgi: Tmgi, heard: boolean, nowMs: number): void {
    this.#bearers.setCoverage(tmgi, heard, nowMs);
    this.#dispatch();
  }

  /** Changes the groups whose calls the handset is in. One that is added is followed from its next Map. */
  setGroups(groups: readonly string[], nowMs: number): void {
    for (const group of this.#groups.set(groups)) {
      for (const mapping of this.#subchannels.of(group)) this.#subchannels.drop(mapping, nowMs);
    }
    this.#dispatch();
  }

  /** Takes a UDP payload from a bearer. `tmgi` is needed only where two bearers use one address. */
  fromBearer(destination: SocketAddress, datagram: Buffer, nowMs: number, tmgi?: Tmgi): void {
    this.#input.take(destination, datagram, nowMs, tmgi);
    this.#dispatch();
  }

  /** Takes a UDP payload from the handset's own leg in a group's call. RTCP on a media channel is taken as control. */
  fromUnicast(groupName: string, channel: Media | "control", datagram: Buffer, nowMs: number): void {
    const group = this.#groups.find(groupName);
    if (!group) this.stats.dropped.unmapped++;
    else if (channel === "control" || isRtcp(datagram)) group.unicastControl(datagram, nowMs);
    else {
      // What unicast skips, a bearer may still bring: broadcast is paced and unicast is not.
      let dueMs = nowMs + this.#timing.reorderMs;
      let mayFollowLoss = false;
      for (const mapping of this.#subchannels.of(group)) {
        dueMs = Math.max(dueMs, Math.min(nowMs + this.#timing.switchMs + mapping.gapMs, mapping.deadlineMs));
        mayFollowLoss ||= mapping.isBusy(nowMs);
      }
      group.rtp(channel, datagram, { path: "unicast", dueMs, mayFollowLoss }, nowMs);
    }
    this.#dispatch();
  }

  /** Takes the group data of a SIP NOTIFY, so that a change is reported once whichever way it comes. */
  fromNotify({ group, status, ...rest }: GroupData): void {
    const state = { ...rest, status: status === "in-peril" ? ("imminent-peril" as const) : status };
    this.#groups.find(group)?.groupData(state, "unicast");
    this.#dispatch();
  }

  /** Gives up the gaps and mappings whose time has come. */
  advance(nowMs: number): void {
    for (const group of this.#groups.all) group.advance(nowMs);
    for (const mapping of this.#subchannels.all) {
      if (nowMs >= mapping.deadlineMs) this.#subchannels.drop(mapping, nowMs);
    }
    this.#dispatch();
  }

  /** Passes on every packet that waits behind a gap, as at the end of a call. */
  flush(): void {
    for (const group of this.#groups.all) group.advance(Infinity);
    this.#dispatch();
  }

  #dispatch(): void {
    if (this.#isDispatching) return;
    this.#isDispatching = true;
    let dispatched = 0;
    try {
      for (const event of this.#events) {
        dispatched++;
        this.#onEvent(event);
      }
    } finally {
      this.#events.splice(0, dispatched);
      this.#isDispatching = false;
    }
  }
}
