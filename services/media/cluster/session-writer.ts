import type { Job } from "../../../lib/platform/job.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Call } from "../call/call.js";
import type { Calls } from "../call/calls.js";
import type { Member } from "../call/member.js";
import type { Settings } from "../settings.js";
import type { Change, SessionStore } from "./session-store.js";

const RETRY_MS = 250;
/** Sessions written at a time, which leaves room for packets and API calls. */
const CONCURRENCY = 16;
const MAX_REMEMBERED_DELETIONS = 10_000;

interface Dirt {
  /** Redis may hold anything for this session. */
  whole: boolean;
  readonly members: Set<Member>;
}

/**
 * Keeps Redis's copy of this edge's sessions. What call control asks for is written before it takes
 * effect; what the edge learns by itself is written behind.
 */
export class SessionWriter {
  readonly #records: SessionStore;
  readonly #calls: Calls;
  readonly #lingerMs: number;
  readonly #dirty = new Map<Call, Dirt>();
  /** So that a Redis which fails over to an older copy cannot bring them back. */
  readonly #deleted = new Set<string>();
  readonly #job: Job;

  constructor(context: ServiceContext<Settings>, records: SessionStore, calls: Calls) {
    this.#records = records;
    this.#calls = calls;
    this.#lingerMs = context.settings.linger;
    this.#job = context.every("write sessions", RETRY_MS, () =>
      context.store.connected ? this.flush() : undefined,
    );
    context.store.onDataLoss(() => {
      for (const call of calls.all()) this.rewrite(call);
    });
  }

  touch(call: Call): void {
    this.#dirtOf(call);
  }

  touchMember(member: Member): void {
    this.#dirtOf(member.call).members.add(member);
  }

  rewrite(call: Call): void {
    this.#dirtOf(call).whole = true;
  }

  wasDeleted(id: string): boolean {
    return this.#deleted.has(id);
  }

  async create(call: Call): Promise<void> {
    if ((await this.#records.write("create", call, { session: call.stored() })) === "foreign") {
      throw new MbmsError("SESSION_UNAVAILABLE", `${call.name} is being created on another edge; retry`);
    }
    this.#deleted.delete(call.id);
  }

  /** Writes a change that is not yet in memory. The caller holds the session's turn. */
  async commit(call: Call, change: Change): Promise<void> {
    await this.#guarded(call, async () => {
      const outcome = await this.#records.write("change", call, change);
      if (outcome !== "missing") return outcome;
      const whole = wholeOf(call);
      const members = [...whole.members, ...(change.members ?? [])];
      return this.#records.write("replace", call, { session: change.session ?? whole.session, members });
    });
    call.lastChangeMs = call.edge.clock.now();
  }

  async remove(call: Call): Promise<void> {
    await this.#guarded(call, () => this.#records.write("remove", call));
    this.#deleted.add(call.id);
    const [oldest] = this.#deleted;
    if (oldest && this.#deleted.size > MAX_REMEMBERED_DELETIONS) this.#deleted.delete(oldest);
  }

  /** Another edge has the session now. */
  evict(call: Call): void {
    this.#calls.remove(call, "session_moved", this.#lingerMs);
  }

  async flush(): Promise<void> {
    const calls = [...this.#dirty.keys()];
    for (let start = 0; start < calls.length; start += CONCURRENCY) {
      const some = calls.slice(start, start + CONCURRENCY);
      await Promise.all(some.map((call) => call.inTurn(() => this.#clean(call))));
    }
  }

  async #clean(call: Call): Promise<void> {
    const dirt = this.#dirty.get(call);
    this.#dirty.delete(call);
    if (!dirt || call.retired) return;
    const members = [...dirt.members].filter((member) => call.members.get(member.id) === member);
    const change = {
      session: call.stored(),
      members: members.map((member) => [member.id, member.stored()] as const),
    };
    await this.#guarded(call, async () => {
      const outcome = dirt.whole ? "missing" : await this.#records.write("change", call, change);
      return outcome === "missing" ? this.#records.write("replace", call, wholeOf(call)) : outcome;
    });
  }

  async #guarded(call: Call, write: () => ReturnType<SessionStore["write"]>): Promise<void> {
    let outcome: string;
    try {
      outcome = await write();
    } catch (error) {
      // The write may yet happen, so memory is written over it: at the next round, since Redis is in trouble.
      if (!call.retired) this.#dirty.set(call, { whole: true, members: new Set() });
      throw error;
    }
    if (outcome === "foreign") this.evict(call);
    if (call.retired)
      throw new MbmsError("SESSION_UNAVAILABLE", `${call.name} has moved to another edge; retry`);
  }

  #dirtOf(call: Call): Dirt {
    const known = this.#dirty.get(call);
    if (known) return known;
    const dirt = { whole: false, members: new Set<Member>() };
    if (call.retired) return dirt;
    this.#dirty.set(call, dirt);
    this.#job.trigger();
    return dirt;
  }
}

function wholeOf(call: Call) {
  return {
    session: call.stored(),
    members: [...call.members].map(([id, member]) => [id, member.stored()] as const),
  };
}
