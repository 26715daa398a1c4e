import { type ControlMessage, isTransmissionControl } from "../protocol/rtcp/index.js";
import {
  DuplicateFilter,
  rtpHeaderLength,
  rtpSequence,
  rtpSsrc,
  rtpTimestamp,
} from "../protocol/rtp/index.js";
import { ControlHistory } from "./control-history.js";
import { readControl } from "./control-reader.js";
import type { GroupState, Media, Output, Path } from "./events.js";
import { ControlWindows, covers, type KeyStore } from "./key-store.js";
import { type Arrival, RtpStream } from "./rtp-stream.js";

const MAX_STREAMS = 32;
const MAX_HELD_OCTETS = 16 << 20;
/** Longer than any wait for a switch or a repair. */
const DUPLICATE_MS = 15_000;
/** Paging is repeated against loss. */
const PAGING_REPEAT_MS = 3000;

/** What a handset receives of one group, by whichever path. */
export class Group {
  /** As events spell it. */
  readonly name: string;
  readonly key: string;
  readonly #output: Output;
  readonly #keys: KeyStore;
  readonly #leg: ControlWindows;
  readonly #history = new ControlHistory();
  readonly #seen = {
    video: new DuplicateFilter({ holdMs: DUPLICATE_MS }),
    audio: new DuplicateFilter({ holdMs: DUPLICATE_MS }),
  };
  /** By media and SSRC, oldest first. */
  readonly #streams = new Map<string, RtpStream>();
  #legIsSecure = false;
  #pagedAtMs = -Infinity;
  #state: string | undefined;

  constructor(name: string, key: string, output: Output, keys: KeyStore) {
    this.name = name;
    this.key = key;
    this.#output = output;
    this.#keys = keys;
    this.#leg = new ControlWindows(keys);
  }

  get deadlineMs(): number {
    let deadlineMs = Infinity;
    for (const stream of this.#streams.values()) deadlineMs = Math.min(deadlineMs, stream.deadlineMs);
    return deadlineMs;
  }

  /** Takes an RTP or SRTP packet. It is authenticated first, so that a forgery cannot take a real packet's place. */
  rtp(media: Media, received: Buffer, arrival: Arrival, nowMs: number): void {
    const { dropped } = this.#output.stats;
    if (rtpHeaderLength(received, 0, received.length) < 0) return void dropped.malformed++;
    const id = `${media} ${rtpSsrc(received)}`;
    const packet = this.#keys.mediaOf(this.key)?.unprotect(received) ?? received;
    if (typeof packet === "string" && packet !== "replayed") return void dropped[packet]++;
    if (
      packet === "replayed" ||
      !this.#seen[media].accept(rtpSsrc(packet), rtpSequence(packet), rtpTimestamp(packet), nowMs)
    ) {
      dropped.duplicate++;
      return this.#streams.get(id)?.hasten(received, arrival);
    }
    (this.#streams.get(id) ?? this.#openStream(id, media)).add(packet, arrival);

    let heldOctets = 0;
    for (const stream of this.#streams.values()) heldOctets += stream.heldOctets;
    if (heldOctets > MAX_HELD_OCTETS) this.advance(Infinity);
  }

  /**
   * Starts the streams that wait to learn whether their first packets were lost, if none can be rebuilt.
   * With `unicastDueMs` they wait until then, for first packets that went by unicast and were overtaken.
   */
  startStreams(fec: { readonly mayRecover: boolean }, unicastDueMs: number | undefined): void {
    for (const stream of this.#streams.values()) {
      if (!stream.awaitsRepair || fec.mayRecover) continue;
      if (unicastDueMs === undefined) stream.start();
      else stream.startBy(unicastDueMs);
    }
  }

  /** Takes a control datagram from the handset's own leg. Once a CSK has been held, it must be under one. */
  unicastControl(datagram: Buffer, nowMs: number): void {
    const { dropped } = this.#output.stats;
    this.#legIsSecure ||= this.#keys.holds("csk", this.key);
    const read = readControl(datagram, this.#legIsSecure ? this.#leg : undefined);
    if (typeof read === "string") return void dropped[read]++;
    if (read.key && (read.key.type !== "csk" || !covers(read.key, this.key))) return void dropped.wrong_key++;
    for (const message of read.messages) {
      if (isTransmissionControl(message) && message.ackRequested) {
        this.#output.emit({ kind: "ackRequested", group: this.name, message });
      }
      this.control(message, "unicast", nowMs);
    }
  }

  control(message: ControlMessage, path: Path, nowMs: number): void {
    const isGroupWide = message.kind === "taken" || message.kind === "end" || message.kind === "idle";
    if (isGroupWide && !this.#history.isNew(message, path === "unicast" ? "unicast" : "bearer", nowMs)) {
      return void this.#output.stats.dropped.duplicate++;
    }
    this.#output.emit({ kind: "control", group: this.name, packet: message.bytes, message, path });
  }

  /** `isFirst` tells that this is the first paging of its mapping, and so no repeat however soon it comes. */
  paging(isFirst: boolean, nowMs: number): void {
    if (isFirst || nowMs - this.#pagedAtMs > PAGING_REPEAT_MS)
      this.#output.emit({ kind: "paging", group: this.name });
    else this.#output.stats.dropped.duplicate++;
    this.#pagedAtMs = nowMs;
  }

  groupData(
    { status, statusChangedBy, callOngoing, broadcastAlias, regroupAlias }: GroupState,
    path: Path,
  ): void {
    // The broadcast message names who changed the status only while there is one.
    const state = JSON.stringify([
      status,
      status && statusChangedBy,
      callOngoing,
      broadcastAlias,
      regroupAlias,
    ]);
    if (state === this.#state) return void this.#output.stats.dropped.duplicate++;
    this.#state = state;
    const fields = { status, statusChangedBy, callOngoing, broadcastAlias, regroupAlias };
    this.#output.emit({ kind: "groupData", group: this.name, path, ...fields });
  }

  advance(nowMs: number): void {
    for (const stream of this.#streams.values()) stream.advance(nowMs);
  }

  #openStream(id: string, media: Media): RtpStream {
    for (const [oldest, stream] of this.#streams) {
      if (this.#streams.size < MAX_STREAMS) break;
      stream.advance(Infinity);
      this.#streams.delete(oldest);
    }
    const { stats } = this.#output;
    const stream = new RtpStream((packet, path) => {
      stats.delivered[path]++;
      this.#output.emit({ kind: "rtp", group: this.name, media, packet, path });
    }, stats);
    this.#streams.set(id, stream);
    return stream;
  }
}
