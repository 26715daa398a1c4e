import type { Member } from "../call/member.js";
import { Alarm, type Clock } from "../plane/clock.js";
import type { PacedStream, QueuedPacket } from "./paced-stream.js";

const POLL_MS = 20;
/** A block's last packet may reach us on another member's leg first; this member's copy follows within this. */
const COPY_LAG_MS = 40;

interface Wait {
  untilMs: number;
  /** The FEC block that was open when the member joined, which it cannot repair. */
  block: number | undefined;
}

/** The members who listen to one subchannel. Each keeps its unicast until the bearer alone is safe for it. */
export class Listeners {
  readonly members = new Set<Member>();
  readonly #waits = new Map<Member, Wait>();
  /** Those who were spared what is still being flushed. */
  readonly #owed = new Set<Member>();
  readonly #alarm: Alarm;
  readonly #hiddenBlockMs: number;
  #stream: PacedStream | undefined;

  constructor(clock: Clock, hiddenBlockMs: number) {
    this.#alarm = new Alarm(clock, (nowMs) => this.#poll(nowMs));
    this.#hiddenBlockMs = hiddenBlockMs;
  }

  /** The stream that listeners' copies feed. Absent while the bearer carries only control. */
  get stream(): PacedStream | undefined {
    return this.#stream;
  }

  isSettled(member: Member): boolean {
    return !this.#waits.has(member);
  }

  add(member: Member, nowMs: number): void {
    this.members.add(member);
    const wait = {
      untilMs: Math.max(nowMs + this.#hiddenBlockMs, member.holdUntilMs),
      block: this.#stream?.openBlock,
    };
    if (wait.untilMs > nowMs || wait.block !== undefined) {
      this.#waits.set(member, wait);
      this.#alarm.ringBy(nowMs + POLL_MS);
    }
    member.refreshPath();
  }

  /** A member who leaves gets by unicast what it was spared and the bearer has not yet carried. */
  remove(member: Member): void {
    this.spill([member]);
    this.members.delete(member);
    this.#waits.delete(member);
    this.#owed.delete(member);
  }

  spill(members: Iterable<Member> = [...this.members, ...this.#owed]): void {
    const queued: readonly QueuedPacket[] = this.#stream?.queued ?? [];
    if (queued.length === 0) return;
    for (const member of members) {
      const owed = this.#owed.has(member) || (member.spared && this.members.has(member));
      if (owed) for (const { channel, bytes } of queued) member.client.send(channel, bytes);
    }
  }

  carry(stream: PacedStream): void {
    this.#stream = stream;
    for (const member of this.members) member.refreshPath();
  }

  /** Puts everyone back on unicast. */
  close(): void {
    const members = [...this.members];
    this.members.clear();
    this.#waits.clear();
    this.#alarm.clear();
    for (const member of members) {
      if (member.spared) this.#owed.add(member);
      member.stopListening();
    }
  }

  #poll(nowMs: number): void {
    for (const [member, wait] of this.#waits) {
      if (wait.block !== undefined) {
        if (wait.block === this.#stream?.openBlock) continue;
        wait.block = undefined;
        wait.untilMs = Math.max(wait.untilMs, nowMs + COPY_LAG_MS);
      }
      if (nowMs < wait.untilMs) continue;
      this.#waits.delete(member);
      member.refreshPath();
    }
    if (this.#waits.size > 0) this.#alarm.ringBy(nowMs + POLL_MS);
  }
}
