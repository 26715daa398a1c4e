import type { StoredMember, StoredSession } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import type { Urgency } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { Session, Session_Ingress } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import { canonicalUri } from "../../../lib/protocol/sip/uri.js";
import type { Timers } from "../broadcast/subchannel-control.js";
import type { EdgeParts } from "../edge-parts.js";
import { TrafficCount } from "../plane/counters.js";
import { Leg } from "../plane/leg.js";
import type { PortBlock } from "../plane/port-pool.js";
import { SharedBlocks } from "../plane/shared-blocks.js";
import { Audience } from "./audience.js";
import { Conversation } from "./conversation.js";
import { channelsOf, describeLeg, remotesOf } from "./leg-spec.js";
import { Member } from "./member.js";

const MAX_QUEUED_CHANGES = 4096;

/** A session on this edge. Memory is the truth about it; Redis holds a copy. */
export class Call {
  lastPacketMs: number;
  readonly traffic = new TrafficCount();
  readonly conversation: Conversation;
  readonly edge: EdgeParts;
  readonly id: string;
  readonly name: string;
  readonly epoch: number;
  readonly service: ServiceKind;
  readonly timers: Timers;
  readonly canonicalGroup: string;
  readonly createRequestId: string;
  readonly members = new Map<string, Member>();
  /** Those who are not spared their copy: a single ingress fans out to them. */
  readonly unicastMembers = new Set<Member>();
  readonly audience = new Audience();
  readonly blocks = {
    client: new SharedBlocks(this, "client"),
    controlling: new SharedBlocks(this, "controlling"),
  };
  /** The leg of a single ingress. */
  readonly singleLeg: Leg | undefined;
  /** What call control asked for, with defaults. */
  spec: Session;
  updateRequestIds: readonly string[];
  /** It has been deleted or has moved away: it uses no bearer, and nothing more is stored or told of it. */
  retired = false;
  lastChangeMs: number;
  #indicatedUrgency: Urgency;
  #changes: Promise<unknown> = Promise.resolve();
  #queuedChanges = 0;

  /** Binds the single ingress's ports, if it has one. */
  constructor(edge: EdgeParts, id: string, epoch: number, stored: StoredSession) {
    this.edge = edge;
    this.id = id;
    this.name = `sessions/${id}`;
    this.epoch = epoch;
    this.spec = stored.session ?? Session.create();
    this.service = serviceKindFromProto(this.spec.service);
    this.timers = edge.settings.timers[this.service];
    this.canonicalGroup = this.spec.group && canonicalUri(this.spec.group);
    this.createRequestId = stored.createRequestId;
    this.updateRequestIds = stored.updateRequestIds;
    this.#indicatedUrgency = stored.indicatedUrgency;
    this.lastPacketMs = this.lastChangeMs = edge.clock.now();
    this.conversation = new Conversation(this);
    if (this.spec.ingress !== Session_Ingress.SINGLE) return;
    const channels = channelsOf(this.service, "media");
    const remotes = remotesOf(this.spec.controllingLeg, "controlling", channels);
    const wish = { channels, remotes, exclusive: true, preferred: stored.controllingPort };
    this.singleLeg = new Leg(this, undefined, "controlling", this.blocks.controlling.acquire(wish));
  }

  get urgency(): Urgency {
    return this.#indicatedUrgency > this.spec.urgency ? this.#indicatedUrgency : this.spec.urgency;
  }

  /** Takes the urgency that the controlling function's latest message showed. */
  indicate(urgency: Urgency): void {
    if (urgency === this.#indicatedUrgency) return;
    const before = this.urgency;
    this.#indicatedUrgency = urgency;
    if (this.urgency === before) return;
    this.conversation.rerank();
    this.edge.writer.touch(this);
  }

  /** Runs changes one at a time, so that Redis sees them in the order that memory does. */
  async inTurn<T>(change: () => Promise<T> | T): Promise<T> {
    if (this.#queuedChanges >= MAX_QUEUED_CHANGES) {
      throw new MbmsError(
        "SESSION_UNAVAILABLE",
        `${this.name} has ${MAX_QUEUED_CHANGES} changes waiting; retry`,
      );
    }
    this.#queuedChanges++;
    const result = this.#changes.then(change).finally(() => this.#queuedChanges--);
    this.#changes = result.catch(() => undefined);
    return result;
  }

  /** Binds a member's ports. Its legs take and send nothing until they are connected. */
  openMember(id: string, stored: StoredMember): Member {
    const spec = stored.member;
    const channels = channelsOf(this.service, "all");
    const controllingChannels = channelsOf(this.service, this.singleLeg ? "control" : "all");
    const client = remotesOf(spec?.clientLeg, "client", channels);
    const controlling = remotesOf(spec?.controllingLeg, "controlling", controllingChannels);
    // A controlling function may use one address for all members, so an unknown one needs ports of its own.
    const exclusive = stored.controllingExclusive || controlling.size === 0;

    const clientBlock = this.blocks.client.acquire({
      channels,
      remotes: client,
      exclusive: false,
      preferred: stored.clientPort,
    });
    let controllingBlock: PortBlock;
    try {
      const wish = {
        channels: controllingChannels,
        remotes: controlling,
        exclusive,
        preferred: stored.controllingPort,
      };
      controllingBlock = this.blocks.controlling.acquire(wish);
    } catch (error) {
      this.blocks.client.release(clientBlock);
      throw error;
    }
    return new Member(this, id, stored, clientBlock, controllingBlock);
  }

  closeMember(member: Member): void {
    for (const leg of [member.client, member.controlling]) this.#closeLeg(leg);
  }

  /** Closes every port. */
  close(): void {
    for (const member of this.members.values()) this.closeMember(member);
    if (this.singleLeg) this.#closeLeg(this.singleLeg);
  }

  /** `spec` with its name, edge and local addresses. */
  describe(spec = this.spec): Session {
    const controllingLeg = this.singleLeg && describeLeg(this.singleLeg, spec.controllingLeg);
    return { ...spec, name: this.name, edge: this.edge.name, controllingLeg };
  }

  stored(spec = this.spec, updateRequestIds = this.updateRequestIds): StoredSession {
    return {
      session: this.describe(spec),
      createRequestId: this.createRequestId,
      updateRequestIds: [...updateRequestIds],
      controllingPort: this.singleLeg?.block.firstPort ?? 0,
      mappings: this.conversation.stored(),
      indicatedUrgency: this.#indicatedUrgency,
    };
  }

  #closeLeg(leg: Leg): void {
    leg.close();
    this.blocks[leg.side].release(leg.block);
  }
}
