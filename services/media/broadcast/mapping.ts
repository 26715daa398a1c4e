import type { Claim } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import type { StoredMapping } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import type { Subchannel } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { type Mapping as MappingView, Mapping_State } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { inSpan } from "../../../lib/platform/tracing.js";
import { messageOf } from "../../../lib/protocol/errors.js";
import type { Call } from "../call/call.js";
import { Alarm } from "../plane/clock.js";
import { Allocation, type Applicant } from "./allocation.js";
import { type Carrier, digestOf } from "./carrier.js";
import { ENDINGS, type Ending } from "./endings.js";
import { GroupControl } from "./group-control.js";
import { Listeners } from "./listeners.js";
import type { Outlet } from "./outlets.js";
import { PacedStream } from "./paced-stream.js";
import { claimOf, familyOf, type Rates, ratesOf } from "./rates.js";
import {
  deadlineOf,
  type Effect,
  type Facts,
  type Input,
  initialState,
  type State,
  step,
} from "./subchannel-control.js";

/** One conversation on one bearer: runs its state machine and performs the effects. */
export class Mapping implements Applicant {
  readonly conversationId: string;
  readonly carrier: Carrier;
  readonly digest: string;
  readonly listeners: Listeners;
  /** Present while mapped. */
  control: GroupControl | undefined;
  ending: Ending | undefined;
  readonly #call: Call;
  readonly #rates: Rates;
  readonly #allocation: Allocation;
  readonly #alarm: Alarm;
  readonly #outlets: Outlet[] = [];
  readonly #createdMs: number;
  #state: State;
  #subchannel: Subchannel | undefined;
  #detail = "waiting for capacity and a subchannel";
  #endWait: () => void = () => {};

  constructor(call: Call, carrier: Carrier, conversationId: string, heldSubchannel?: Subchannel) {
    const { clock, leases } = call.edge;
    this.#call = call;
    this.carrier = carrier;
    this.conversationId = conversationId;
    this.digest = digestOf(carrier.bearer, carrier.signalling);
    this.#rates = ratesOf(call.spec, carrier.bearer);
    this.listeners = new Listeners(clock, this.#rates.hiddenBlockMs);
    this.#alarm = new Alarm(clock, () => this.#input("timer"));
    this.#createdMs = clock.now();
    this.#state = initialState(this.#facts());
    this.#alarm.ringBy(deadlineOf(this.#state));
    this.#allocation = new Allocation(leases, this);
    void inSpan("map conversation", { session: call.name, bearer: carrier.bearer.name }, () => {
      this.#allocation.start(heldSubchannel);
      return new Promise<void>((resolve) => (this.#endWait = resolve));
    });
  }

  get isMapped(): boolean {
    return this.#state.kind === "mapped";
  }

  view(): MappingView {
    const { name: bearer, tmgi } = this.carrier.bearer;
    const mapped = this.listeners.stream ? Mapping_State.MAPPED : Mapping_State.SIGNALLING_ONLY;
    const unmapped = this.#state.kind === "waiting" ? Mapping_State.WAITING : Mapping_State.UNMAPPING;
    return {
      bearer,
      tmgi,
      state: this.isMapped ? mapped : unmapped,
      detail: this.#detail,
      subchannel: this.#subchannel,
      bitrateBps: this.#rates.claimBps,
      listenerCount: this.listeners.members.size,
    };
  }

  stored(): StoredMapping | undefined {
    if (!this.isMapped) return undefined;
    const { conversationId, carrier, digest: bearerDigest } = this;
    const signallingOnly = !this.listeners.stream;
    return {
      bearer: carrier.bearer.name,
      conversationId,
      subchannel: this.#subchannel,
      signallingOnly,
      bearerDigest,
    };
  }

  /** Takes the conversation off the bearer. `detail` replaces the ending's usual words. */
  end(ending: Ending, detail = ""): void {
    const { input, spill } = ENDINGS[ending];
    if (spill) {
      this.listeners.spill();
      this.listeners.stream?.discardQueued();
    }
    this.#noteEnding(ending, detail);
    this.#input(input);
  }

  /** The call's urgency or priority has changed. */
  rerank(): void {
    if (!this.ending) this.#allocation.reclaim();
  }

  claim(): Claim {
    return claimOf(this.#call, this.carrier.bearer.name, this.conversationId, this.#rates);
  }

  obstacle(): string | undefined {
    const { membership, speaker, outlets } = this.#call.edge;
    if (membership.fenced) return "this edge is on unicast until the cluster confirms it";
    outlets.socketFor(this.carrier.bearer, familyOf(this.carrier.bearer));
    return speaker.obstacle(this.carrier.signalling);
  }

  waiting(detail: string, refused: boolean): void {
    if (this.#state.kind !== "waiting") return;
    this.#detail = detail;
    if (!refused) return;
    this.#endWait();
    this.#call.conversation.page(this.carrier);
  }

  granted(subchannel: Subchannel, media: boolean): void {
    const first = this.#state.kind === "waiting";
    const carriesMedia = this.listeners.stream !== undefined;
    if (this.ending || (!first && media === carriesMedia)) return;
    if (carriesMedia) return this.end("preempted");
    try {
      if (first)
        this.control = new GroupControl(
          this.#call,
          this.carrier,
          subchannel,
          this.#open(subchannel, subchannel.controlPort),
        );
      if (media) this.listeners.carry(this.#openStream(subchannel));
    } catch (error) {
      return this.end("failed", messageOf(error));
    }
    const { edge, name, conversation } = this.#call;
    const bearer = this.carrier.bearer.name;
    this.#subchannel = subchannel;
    this.#detail = media ? "" : "the bearer is full, so it carries only this call's control";
    // Before the Map, which would otherwise look revoked by it.
    if (!media) conversation.page(this.carrier);
    this.#input("granted");
    if (first) edge.mappingMetrics.mapped((edge.clock.now() - this.#createdMs) / 1000);
    this.#endWait();
    conversation.mapped(this);
    const summary = media ? `mapped on ${bearer}` : `mapped on ${bearer} for signalling only`;
    edge.events.publish({
      resource: name,
      summary,
      detail: { $case: "conversationMapped", value: this.view() },
    });
  }

  preempted(detail: string): void {
    this.end("preempted", detail);
  }

  subchannelLost(): void {
    this.end("lease_lost");
  }

  #open({ address }: Subchannel, port: number): Outlet {
    const outlet = this.#call.edge.outlets.open(
      this.carrier.bearer,
      { host: address, port },
      this.#call.name,
    );
    this.#outlets.push(outlet);
    return outlet;
  }

  #openStream(subchannel: Subchannel): PacedStream {
    const audio = this.#open(subchannel, subchannel.audioPort);
    const optional = (port: number): Outlet => (port === 0 ? audio : this.#open(subchannel, port));
    return new PacedStream(this.#call.edge, {
      rates: this.#rates,
      outlets: { audio, video: optional(subchannel.videoPort), repair: optional(subchannel.fecPort) },
      traffic: this.#call.traffic,
      onOverrun: () => this.end("overrun"),
    });
  }

  #noteEnding(ending: Ending, detail = ""): void {
    if (this.ending) return;
    this.ending = ending;
    this.#detail = detail || ENDINGS[ending].detail;
  }

  #facts(): Facts {
    const { edge, conversation, audience, timers } = this.#call;
    return {
      nowMs: edge.clock.now(),
      lastActivityMs: conversation.lastActivityMs,
      heard:
        audience.hearers().has(this.carrier.signalling.name) ||
        conversation.isPinned(this.carrier.bearer.name),
      timers,
    };
  }

  #input(input: Input): void {
    // Reading the clock can fence the edge, which ends this mapping, so it comes before reading the state.
    const facts = this.#facts();
    const { state, effects } = step(this.#state, input, facts);
    this.#state = state;
    this.#alarm.ringBy(deadlineOf(state));
    for (const effect of effects) this.#perform(effect);
  }

  #perform(effect: Effect): void {
    const subchannel = this.#subchannel;
    switch (effect) {
      case "sendMap":
        return subchannel && this.carrier.sendMap(subchannel);
      case "sendPaging":
        return this.carrier.send("paging", subchannel);
      case "sendUnmap":
        return this.carrier.send("unmap", subchannel);
      case "startUnicast":
        return this.#startUnicast();
      case "flush":
        if (this.listeners.stream) return this.listeners.stream.flush(() => this.#input("flushed"));
        return this.#input("flushed");
      case "release":
        return this.#release();
    }
  }

  #startUnicast(): void {
    const { edge, name, conversation } = this.#call;
    this.#noteEnding("silence");
    if (!this.control) return;
    this.control.close();
    this.control = undefined;
    this.listeners.close();
    conversation.mappingChanged();
    edge.mappingMetrics.ended(this.ending ?? "silence");
    const summary = `left ${this.carrier.bearer.name}: ${this.#detail}`;
    edge.events.publish({
      resource: name,
      summary,
      detail: { $case: "conversationUnmapped", value: this.view() },
    });
  }

  #release(): void {
    this.#noteEnding("silence");
    this.#alarm.clear();
    this.#endWait();
    this.listeners.stream?.close();
    for (const outlet of this.#outlets) outlet.close();
    this.#call.conversation.released(this, this.#allocation.release());
  }
}
