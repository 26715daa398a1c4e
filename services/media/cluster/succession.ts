import { Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import type { Job } from "../../../lib/platform/job.js";
import type { ServiceContext, ServiceProblem } from "../../../lib/platform/service/context.js";
import { messageOf, type Reason } from "../../../lib/protocol/errors.js";
import type { Calls } from "../call/calls.js";
import type { EdgeParts } from "../edge-parts.js";
import type { Settings } from "../settings.js";
import { forgetEdge } from "./heartbeat.js";
import type { Peer, Peers } from "./peers.js";
import { restoreCall } from "./restore.js";
import type { Self } from "./self.js";
import type { SessionStore } from "./session-store.js";

const CHECK_MS = 2000;
const CONCURRENCY = 16;
/** How long a lost edge without sessions stays listed. */
const FORGET_MS = 600_000;

interface Wiring {
  readonly edge: EdgeParts;
  readonly calls: Calls;
  readonly records: SessionStore;
  readonly peers: Peers;
  readonly self: Self;
}

/** Brings back this edge's stored sessions, and takes those of edges that are lost or yield them. */
export class Succession {
  /** Whether every session stored under this edge has been tried since it started. */
  restored = false;
  /** IDs being created, which are in Redis a moment before they are in memory. */
  readonly creating = new Set<string>();
  readonly #context: ServiceContext<Settings>;
  readonly #wiring: Wiring;
  readonly #job: Job;
  readonly #failures = new Map<string, string>();
  readonly #mourned = new WeakSet<Peer>();

  constructor(context: ServiceContext<Settings>, wiring: Wiring) {
    this.#context = context;
    this.#wiring = wiring;
    this.#job = context.every("take sessions", CHECK_MS, () => this.#run());
    context.reportProblems(() => this.#problems());
  }

  /** Called after each heartbeat. */
  review(): void {
    const pending = ({ lost, yielding }: Peer): boolean => lost || yielding;
    if (!this.restored || this.#wiring.peers.all().some(pending)) this.#job.trigger();
  }

  /** Deletes a stored session that could not be restored, and returns whether this was one. */
  async discardUnrestorable(id: string): Promise<boolean> {
    if (!this.#failures.has(id)) return false;
    await this.#wiring.records.write("remove", { id, epoch: 0 });
    return this.#failures.delete(id);
  }

  async #run(): Promise<void> {
    const { edge, peers, self } = this.#wiring;
    if (edge.membership.fenced || !this.#context.store.connected) return;
    await this.#restoreOwn();
    this.restored = true;
    for (const peer of peers.all()) {
      const isNews = peer.lost && !this.#mourned.has(peer);
      if (!peer.lost) this.#mourned.delete(peer);
      if (isNews) this.#mourn(peer);
      if ((peer.lost || peer.yielding) && self.state === Edge_State.SERVING) await this.#inherit(peer);
      if (isNews) this.#context.events.peerLost(peer.id);
      const stale = peer.lost && (!peer.stored || performance.now() - peer.aliveMs > FORGET_MS);
      if (stale && (await forgetEdge(this.#context.store, peer.id))) peers.forget(peer.id);
    }
  }

  async #restoreOwn(): Promise<void> {
    const { calls, records } = this.#wiring;
    const stored = await records.idsOf(this.#context.instanceId);
    for (const id of this.#failures.keys()) if (!stored.includes(id)) this.#failures.delete(id);
    await inGroups(
      stored.filter((id) => !calls.get(id)),
      (id) => this.#restore(id),
    );
  }

  async #inherit(peer: Peer): Promise<void> {
    const { records, self, edge } = this.#wiring;
    // A session that this edge cannot carry stays where it is, for another edge or a later try.
    const promised = { sessions: 0, members: 0, blocks: 0 };
    await inGroups(await records.idsOf(peer.id), async (id) => {
      const record = await records.read(id, peer.id).catch(() => undefined);
      const members = [...(record?.members.values() ?? [])];
      const blocks = new Set(
        members.flatMap(({ clientPort, controllingPort }) => [clientPort, controllingPort]),
      );
      const promise = (sign: number): void => {
        promised.sessions += sign;
        promised.members += sign * members.length;
        promised.blocks += sign * (blocks.size + 1);
      };
      promise(1);
      if (self.hasRoom(promised) && (await records.take(id, peer.id, edge.settings.lostAfter)))
        await this.#restore(id, peer);
      promise(-1);
    });
  }

  async #restore(id: string, from?: Peer): Promise<void> {
    const { edge, calls, records } = this.#wiring;
    try {
      const record = await records.read(id);
      if (!record || calls.get(id) || this.creating.has(id)) return;
      if (!from && edge.writer.wasDeleted(id)) return void (await records.write("remove", record));
      restoreCall(edge, calls, record);
      this.#failures.delete(id);
      // A lost edge's claims would otherwise keep its own calls off the bearer until they lapse.
      for (const { bearer, conversationId } of from?.lost ? record.session.mappings : []) {
        void edge.leases.capacity.releaseCapacity({ bearer, conversationId }).catch(() => undefined);
      }
    } catch (error) {
      const cause = messageOf(error);
      if (!this.#failures.has(id))
        this.#report(`sessions/${id}`, "RESTORE_FAILED", `cannot be restored: ${cause}`);
      this.#failures.set(id, cause);
    }
  }

  #mourn(peer: Peer): void {
    const { name, sessionCount } = peer.edge;
    this.#mourned.add(peer);
    this.#context.log.warn({ edge: name, sessionCount }, "an edge is lost");
    const value = { ...peer.edge, state: Edge_State.LOST };
    this.#context.events.publish({
      resource: name,
      summary: "is lost",
      detail: { $case: "edgeChanged", value },
    });
    if (peer.stored || sessionCount === 0) return;
    this.#report(
      name,
      "RESTORE_FAILED",
      `its ${sessionCount} sessions are lost with Redis's data; create them again`,
    );
  }

  #report(resource: string, reason: Reason, summary: string): void {
    this.#context.log.error({ resource, reason, summary }, "sessions could not be restored");
    this.#context.events.publish({ resource, summary, detail: { $case: "problem", value: { reason } } });
  }

  #problems(): ServiceProblem[] {
    const [first] = this.#failures;
    if (!first) return [];
    const message = `${this.#failures.size} stored sessions cannot be restored; sessions/${first[0]}: ${first[1]}`;
    return [{ reason: "RESTORE_FAILED", message }];
  }
}

async function inGroups(ids: readonly string[], work: (id: string) => Promise<void>): Promise<void> {
  for (let start = 0; start < ids.length; start += CONCURRENCY) {
    await Promise.all(ids.slice(start, start + CONCURRENCY).map(work));
  }
}
