import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import type { Ending } from "../broadcast/endings.js";
import type { Mapping } from "../broadcast/mapping.js";
import { type Counters, TrafficCount } from "../plane/counters.js";
import type { Call } from "./call.js";
import type { Member } from "./member.js";

/** The sessions on this edge, and their members by user. */
export class Calls {
  /** Members of whom `notification` has not been asked yet. */
  readonly newMembers = new Set<Member>();
  /** Sessions that have moved away, whose old ports still relay until their peers have been told. */
  readonly lingering = new Map<Call, number>();
  memberCount = 0;
  onNewMember: () => void = () => {};
  readonly #byId = new Map<string, Call>();
  readonly #byUser = new Map<string, Set<Member>>();
  /** Retired, and still sending Unmap or what was paced. */
  readonly #unmapping = new Set<Call>();
  readonly #counters: Counters;

  constructor(counters: Counters) {
    this.#counters = counters;
  }

  get size(): number {
    return this.#byId.size;
  }

  get(id: string): Call | undefined {
    return this.#byId.get(id);
  }

  all(): IterableIterator<Call> {
    return this.#byId.values();
  }

  mappings(): Mapping[] {
    return [...this.all(), ...this.#unmapping].flatMap((call) => [...call.conversation.mappings.values()]);
  }

  membersOf(service: ServiceKind, canonicalUser: string): Member[] {
    return [...(this.#byUser.get(userKey(service, canonicalUser)) ?? [])];
  }

  traffic(): TrafficCount {
    const total = new TrafficCount().add(this.#counters.pastTraffic);
    for (const call of new Set([...this.all(), ...this.lingering.keys(), ...this.#unmapping]))
      total.add(call.traffic);
    return total;
  }

  add(call: Call): void {
    this.#byId.set(call.id, call);
  }

  addMember(member: Member): void {
    const key = userKey(member.call.service, member.canonicalUser);
    member.call.members.set(member.id, member);
    this.#byUser.set(key, (this.#byUser.get(key) ?? new Set<Member>()).add(member));
    if (member.call.spec.group !== "") this.newMembers.add(member);
    this.memberCount++;
    this.onNewMember();
    member.refreshPath();
  }

  removeMember(member: Member): void {
    member.call.members.delete(member.id);
    member.leaveSubchannel();
    member.hear([]);
    member.refreshPath();
    member.call.closeMember(member);
    this.#forget(member);
  }

  /** Ends a session here. Its ports stay open for `lingerMs`. */
  remove(call: Call, ending: Ending, lingerMs = 0): void {
    if (call.retired) return;
    call.retired = true;
    this.#byId.delete(call.id);
    for (const member of call.members.values()) this.#forget(member);
    call.conversation.end(ending);
    this.#unmapping.add(call);
    if (lingerMs > 0) this.lingering.set(call, performance.now() + lingerMs);
    else call.close();
  }

  /** Lets go of retired sessions that have nothing left to do. */
  sweep(nowMs: number): void {
    for (const [call, untilMs] of this.lingering) {
      if (nowMs < untilMs) continue;
      this.lingering.delete(call);
      call.close();
    }
    for (const call of this.#unmapping) {
      if (call.conversation.mappings.size > 0 || this.lingering.has(call)) continue;
      this.#unmapping.delete(call);
      this.#counters.pastTraffic.add(call.traffic);
    }
  }

  #forget(member: Member): void {
    const key = userKey(member.call.service, member.canonicalUser);
    const members = this.#byUser.get(key);
    members?.delete(member);
    if (members?.size === 0) this.#byUser.delete(key);
    this.newMembers.delete(member);
    this.memberCount--;
  }
}

function userKey(service: ServiceKind, canonicalUser: string): string {
  return `${service} ${canonicalUser}`;
}
