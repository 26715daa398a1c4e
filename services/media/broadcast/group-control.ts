import { SendOnBearerRequest_Protection as Protection } from "../../../lib/api/generated/mcxcast/bus/v1/media.js";
import type { Subchannel } from "../../../lib/api/generated/mcxcast/v1/common.js";
import type { MulticastKey } from "../../../lib/platform/keyring/index.js";
import { broadcastCopy, encodeAck, type TransmissionControl } from "../../../lib/protocol/rtcp/index.js";
import { sequenceDelta } from "../../../lib/protocol/rtp/index.js";
import type { Call } from "../call/call.js";
import type { Member } from "../call/member.js";
import { Alarm } from "../plane/clock.js";
import { CHANNEL } from "../plane/port-pool.js";
import type { Carrier } from "./carrier.js";
import { type Cursor, type Merged, MessageMerger } from "./message-merger.js";
import type { Outlet } from "./outlets.js";

export type GroupMessage = TransmissionControl & { readonly bytes: Buffer };

/** Whether a message went on the bearer. It is a promise while another edge is sending it for us. */
type Sent = boolean | Promise<boolean>;

/** One conversation's group-wide control on one bearer (TS 24.581 §6.4.2, §10.2.3.2, §10.2.3.3). */
export class GroupControl {
  readonly #call: Call;
  readonly #carrier: Carrier;
  readonly #subchannel: Subchannel;
  readonly #outlet: Outlet;
  readonly #merger = new MessageMerger();
  readonly #cursors = new WeakMap<Member, Cursor>();
  readonly #sent = new WeakMap<Merged, Sent>();
  readonly #alarm: Alarm;
  #current: { readonly key: string; readonly bytes: Buffer; dueMs: number } | undefined;
  #lastSequence: number | undefined;

  constructor(call: Call, carrier: Carrier, subchannel: Subchannel, outlet: Outlet) {
    this.#call = call;
    this.#carrier = carrier;
    this.#subchannel = subchannel;
    this.#outlet = outlet;
    this.#alarm = new Alarm(call.edge.clock, (nowMs) => this.#repeat(nowMs));
  }

  join(member: Member): void {
    this.#cursors.set(member, this.#merger.cursor());
  }

  /** Why this listener's group-wide control goes by unicast all the same, if it does. */
  obstacle(member: Member): string | undefined {
    if (!this.#carrier.bearer.secure) {
      return member.client.key ? "its leg is protected and the bearer is not" : undefined;
    }
    const key = this.#key();
    if (!key) return "the group has no MuSiK or MKFC";
    return key.purpose === "musik" && !member.holdsKey(key.keyId)
      ? "it has not confirmed the MuSiK"
      : undefined;
  }

  /** Takes a listener's copy. Returns false if it must go by unicast instead. */
  divert(member: Member, message: GroupMessage, nowMs: number): boolean {
    const cursor = this.#cursors.get(member);
    // Track Info routes the message to this one participant, and its answer back.
    if (!cursor || message.trackInfo || this.obstacle(member) !== undefined) return false;
    const key = identityOf(message);
    const verdict = this.#merger.match(cursor, key, message.sequence, nowMs);
    if (verdict?.kind === "missed" || (!verdict && this.#isStale(message))) return false;
    if (verdict) this.#call.edge.counters.controlMessages.merged++;
    const merged = verdict?.message ?? this.#broadcast(cursor, key, message, nowMs);

    const sent = this.#sent.get(merged) ?? false;
    if (typeof sent === "boolean") {
      if (sent) this.#acknowledge(member, message);
      return sent;
    }
    const kept = { ...message, bytes: Buffer.from(message.bytes) };
    void sent.then((done) => (done ? this.#acknowledge(member, kept) : member.sendControl(kept.bytes)));
    return true;
  }

  /** Sees every group-wide message of the call, so that one sent only by unicast still ends the repeats. */
  notice(message: GroupMessage, nowMs: number): void {
    if (!this.#current) return;
    const key = identityOf(message);
    if (key !== this.#current.key && !this.#merger.isRecent(key, nowMs)) this.close();
  }

  close(): void {
    this.#current = undefined;
    this.#alarm.clear();
  }

  /** TS 24.380 §10.2.3.2, §10.2.3.3: only a higher Message Sequence Number goes on the bearer. */
  #isStale({ service, sequence }: GroupMessage): boolean {
    if (service !== "mcptt" || sequence === undefined || this.#lastSequence === undefined) return false;
    return sequenceDelta(this.#lastSequence, sequence) <= 0;
  }

  #broadcast(cursor: Cursor, key: string, message: GroupMessage, nowMs: number): Merged {
    const { counters, settings } = this.#call.edge;
    const merged = this.#merger.add(cursor, key, message.sequence, nowMs);
    const bytes = broadcastCopy(
      message.bytes,
      this.#subchannel.controlSsrc || this.#carrier.generalPurposeSsrc,
    );
    this.#sent.set(merged, this.#send(bytes));
    this.#lastSequence = message.sequence ?? this.#lastSequence;
    counters.controlMessages.broadcast++;
    if (settings.controlRepeat > 0) {
      this.#current = { key, bytes, dueMs: nowMs + settings.controlRepeat };
      this.#alarm.ringBy(this.#current.dueMs);
    }
    return merged;
  }

  #repeat(nowMs: number): void {
    const { counters, settings } = this.#call.edge;
    const current = this.#current;
    if (!current) return;
    if (nowMs >= current.dueMs) {
      void this.#send(current.bytes);
      counters.controlMessages.repeated++;
      current.dueMs = nowMs + settings.controlRepeat;
    }
    this.#alarm.ringBy(current.dueMs);
  }

  #send(bytes: Buffer): Sent {
    const key = this.#carrier.bearer.secure ? this.#key() : undefined;
    if (this.#subchannel.controlSsrc === 0) {
      // Without a control SSRC of its own, the message carries that of the general purpose subchannel.
      return this.#carrier.say(bytes, Protection.GROUP_SIGNALLING, this.#subchannel, key?.keyId);
    }
    const packet = this.#carrier.bearer.secure ? key?.protect(bytes) : bytes;
    if (packet) this.#outlet.send(packet);
    return packet !== undefined;
  }

  #key(): MulticastKey | undefined {
    const { edge, service, canonicalGroup } = this.#call;
    return edge.keyring.groupSignallingKey(service, canonicalGroup);
  }

  #acknowledge(member: Member, message: GroupMessage): void {
    if (!message.ackRequested) return;
    member.controlling.sendControl(CHANNEL.control, encodeAck(message, member.ackSsrc));
    this.#call.edge.counters.controlMessages.acked++;
  }
}

/** Equal for the copies of one message, whatever differs from member to member. */
function identityOf({ kind, transmitter, audioSsrc, videoSsrc, urgency }: GroupMessage): string {
  return JSON.stringify([kind, transmitter, audioSsrc, videoSsrc, urgency]);
}
