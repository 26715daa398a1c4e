import { randomInt } from "node:crypto";
import type { StoredMember } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import { Member as MemberSpec, Member_Path } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { addressOfRecord } from "../../../lib/protocol/sip/uri.js";
import { formatKeyId } from "../../../lib/protocol/srtp/index.js";
import type { Mapping } from "../broadcast/mapping.js";
import type { PacedStream } from "../broadcast/paced-stream.js";
import { Leg } from "../plane/leg.js";
import { CHANNEL, type PortBlock } from "../plane/port-pool.js";
import type { Call } from "./call.js";
import { describeLeg } from "./leg-spec.js";

const PATH_WORDS: Partial<Record<Member_Path, string>> = {
  [Member_Path.UNICAST]: "gets the call by unicast",
  [Member_Path.BROADCAST]: "gets the call by broadcast",
  [Member_Path.BOTH]: "gets the call by broadcast and by unicast",
};

/** One user in a call: two legs, what the handset hears, and the path that follows from it. */
export class Member {
  /** The stream that this member's copies feed. Read for every packet, like `spared`. */
  stream: PacedStream | undefined = undefined;
  /** Whether its unicast copies are dropped. */
  spared = false;
  readonly call: Call;
  readonly id: string;
  readonly name: string;
  readonly canonicalUser: string;
  readonly client: Leg;
  readonly controlling: Leg;
  readonly createRequestId: string;
  /** Of the acks that we send in its place. */
  readonly ackSsrc = randomInt(1, 2 ** 32);
  /** What call control asked for. */
  spec: MemberSpec;
  updateRequestIds: readonly string[];
  deliveredKeyIds: readonly number[];
  reportsOverSip: boolean;
  /** Whether it has reported since it came to this edge, which makes anything read elsewhere older. */
  hasReported = false;
  /** Until then, a `listening` may be older than the last `not-listening`. */
  holdUntilMs = 0;
  /** The bearers whose general purpose subchannel it hears, sorted. */
  heard: readonly string[] = [];
  listening: Mapping | undefined = undefined;
  path: Member_Path = Member_Path.UNICAST;

  constructor(call: Call, id: string, stored: StoredMember, client: PortBlock, controlling: PortBlock) {
    this.call = call;
    this.id = id;
    this.name = `${call.name}/members/${id}`;
    this.spec = stored.member ?? MemberSpec.create();
    this.canonicalUser = addressOfRecord(this.spec.user);
    this.createRequestId = stored.createRequestId;
    this.updateRequestIds = stored.updateRequestIds;
    this.deliveredKeyIds = stored.deliveredKeyIds;
    this.reportsOverSip = stored.reportsOverSip;
    this.client = new Leg(call, this, "client", client);
    this.controlling = new Leg(call, this, "controlling", controlling);
    for (const endpoint of this.client.endpoints) {
      if (endpoint) endpoint.opposite = (call.singleLeg ?? this.controlling).endpoints[endpoint.channel];
    }
    for (const endpoint of this.controlling.endpoints) {
      if (endpoint) endpoint.opposite = this.client.endpoints[endpoint.channel];
    }
  }

  /** Whether its reports may have been lost on their way here. */
  get inDoubt(): boolean {
    return this.call.edge.reportPath.inDoubt(this.reportsOverSip);
  }

  holdsKey(keyId: number): boolean {
    return this.deliveredKeyIds.includes(keyId) || this.spec.confirmedKeyIds.includes(formatKeyId(keyId));
  }

  sendControl(packet: Buffer): void {
    this.client.sendControl(CHANNEL.control, packet);
    this.call.edge.counters.controlMessages.unicast++;
  }

  hear(bearers: Iterable<string>): void {
    const heard = [...new Set(bearers)].sort();
    if (heard.join() === this.heard.join()) return;
    this.call.audience.move(this.heard, heard);
    this.heard = heard;
    this.call.conversation.replan();
    this.call.edge.writer.touchMember(this);
  }

  listenTo(mapping: Mapping): void {
    if (this.listening === mapping) return;
    this.leaveSubchannel();
    this.listening = mapping;
    mapping.control?.join(this);
    mapping.listeners.add(this, this.call.edge.clock.now());
    this.call.conversation.refreshStreams();
    this.call.edge.writer.touchMember(this);
  }

  /** The member's own doing, unlike `stopListening`. */
  leaveSubchannel(): void {
    const mapping = this.listening;
    for (const { listeners } of this.call.conversation.mappings.values()) listeners.remove(this);
    if (!mapping) return;
    this.stopListening();
    this.call.conversation.listenerLeft(mapping);
    this.call.edge.writer.touchMember(this);
  }

  stopListening(): void {
    this.listening = undefined;
    this.refreshPath();
  }

  refreshPath(): void {
    const { call, listening } = this;
    this.stream = listening?.listeners.stream;
    this.spared = this.stream !== undefined && listening?.listeners.isSettled(this) === true && !this.inDoubt;
    const present = call.members.get(this.id) === this;
    if (this.spared || !present) call.unicastMembers.delete(this);
    else call.unicastMembers.add(this);

    const onBearer = this.spared ? Member_Path.BROADCAST : Member_Path.BOTH;
    const path = this.stream ? onBearer : Member_Path.UNICAST;
    if (path === this.path) return;
    this.path = path;
    if (!present || call.retired) return;
    const value = { path, bearer: listening?.carrier.bearer.name ?? "" };
    const summary = PATH_WORDS[path] ?? "";
    call.edge.events.publish({ resource: this.name, summary, detail: { $case: "memberPathChanged", value } });
  }

  /** `spec` with the local addresses and what the member has reported. */
  describe(spec = this.spec): MemberSpec {
    return {
      ...spec,
      name: this.name,
      clientLeg: describeLeg(this.client, spec.clientLeg),
      controllingLeg: describeLeg(this.controlling, spec.controllingLeg),
      heardBearers: [...this.heard],
      listeningBearer: this.listening?.carrier.bearer.name ?? "",
    };
  }

  stored(spec = this.spec, updateRequestIds = this.updateRequestIds): StoredMember {
    return {
      member: this.describe(spec),
      createRequestId: this.createRequestId,
      updateRequestIds: [...updateRequestIds],
      clientPort: this.client.block.firstPort,
      controllingPort: this.controlling.block.firstPort,
      controllingExclusive: this.call.blocks.controlling.isExclusive(this.controlling.block),
      deliveredKeyIds: [...this.deliveredKeyIds],
      reportsOverSip: this.reportsOverSip,
      listeningConversationId: this.listening?.conversationId ?? "",
    };
  }
}
