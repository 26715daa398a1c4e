import { isDeepStrictEqual } from "node:util";
import type { StoredMapping } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import {
  type Bearer,
  Bearer_State,
  Reservation_State,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Session_Placement } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { generateId } from "../../../lib/platform/grpc/names.js";
import { Carrier, digestOf, signallingBearerName } from "../broadcast/carrier.js";
import { ENDINGS, type Ending } from "../broadcast/endings.js";
import { Mapping } from "../broadcast/mapping.js";
import type { PacedStream } from "../broadcast/paced-stream.js";
import { claimOf, ratesOf } from "../broadcast/rates.js";
import { Alarm } from "../plane/clock.js";
import type { Call } from "./call.js";
import type { Member } from "./member.js";

/** A mapping that this edge ran before it restarted. */
export interface Resumable {
  readonly stored: StoredMapping;
  readonly listeners: readonly Member[];
}

/** Decides which bearers a call's conversation uses, and keeps one mapping on each. */
export class Conversation {
  lastActivityMs = -Infinity;
  /** The streams that have listeners or are pinned. */
  streams: readonly PacedStream[] = [];
  /** Those that an operator put on air, which every member's copies feed. */
  pinnedStreams: readonly PacedStream[] = [];
  /** By the bearer whose general purpose subchannel announces them. */
  readonly mappings = new Map<string, Mapping>();
  /** By bearer: until when the call stays off it, and why. */
  readonly holdOffs = new Map<string, { readonly untilMs: number; readonly detail: string }>();
  readonly #call: Call;
  readonly #silenceMs: number;
  readonly #alarm: Alarm;
  readonly #paged = new Set<string>();
  /** Signalling bearers for which a probe or a release is under way. */
  readonly #busy = new Set<string>();
  #resumables: readonly Resumable[] = [];
  #planned = false;
  #starting = false;

  constructor(call: Call) {
    this.#call = call;
    this.#silenceMs = call.timers.conversation;
    this.#alarm = new Alarm(call.edge.clock, () => this.replan());
  }

  get threshold(): number {
    const { spec, edge } = this.#call;
    return spec.placement === Session_Placement.BROADCAST
      ? 1
      : spec.minListeners || edge.settings.minListeners;
  }

  isActive(nowMs: number): boolean {
    return nowMs - this.lastActivityMs < this.#silenceMs;
  }

  /** Traffic that starts a conversation, or restarts T300 of the one that runs. */
  begin(nowMs: number): void {
    if (!this.isActive(nowMs)) {
      this.#starting = true;
      this.#paged.clear();
      this.replan();
    }
    this.lastActivityMs = nowMs;
  }

  /** Traffic that only restarts T300. */
  prolong(nowMs: number): void {
    if (this.isActive(nowMs)) this.lastActivityMs = nowMs;
  }

  resume(resumables: readonly Resumable[]): void {
    if (resumables.length === 0) return;
    this.#resumables = resumables;
    this.lastActivityMs = this.#call.edge.clock.now();
    this.replan();
  }

  /** Decides again, once the packets in hand have been forwarded. */
  replan(): void {
    if (this.#planned) return;
    this.#planned = true;
    queueMicrotask(() => {
      this.#planned = false;
      try {
        this.#plan();
      } catch (error) {
        this.#call.edge.log.error(
          { err: error, session: this.#call.name },
          "a conversation could not be mapped",
        );
      }
    });
  }

  rerank(): void {
    for (const mapping of this.mappings.values()) mapping.rerank();
  }

  end(ending: Ending): void {
    this.#resumables = [];
    for (const mapping of [...this.mappings.values()]) mapping.end(ending);
    if (this.#call.retired) this.#alarm.clear();
  }

  isPinned(bearer: string): boolean {
    const { placement, bearers } = this.#call.spec;
    return placement === Session_Placement.BROADCAST && bearers.includes(bearer);
  }

  /** Whether the session lets its conversations use this bearer. */
  allows(bearer: Bearer): boolean {
    const { service, placement, bearers } = this.#call.spec;
    const listed = bearers.length === 0 || bearers.includes(bearer.name);
    return listed && bearer.service === service && placement !== Session_Placement.UNICAST;
  }

  /** Pages, once, handsets whose call starts on unicast (TS 24.380 §8.4.6). */
  page(carrier: Carrier): void {
    if (this.#paged.has(carrier.signalling.name)) return;
    this.#paged.add(carrier.signalling.name);
    carrier.send("paging");
  }

  stored(): StoredMapping[] {
    const running = [...this.mappings.values()].flatMap((mapping) => mapping.stored() ?? []);
    return running.length > 0 ? running : this.#resumables.map(({ stored }) => stored);
  }

  mapped(mapping: Mapping): void {
    this.#paged.add(mapping.carrier.signalling.name);
    const resumed = this.#takeResumable(mapping);
    if (resumed && isDeepStrictEqual(resumed.stored.subchannel, mapping.view().subchannel)) {
      const unchanged = (member: Member): boolean => !member.hasReported && this.#call.members.has(member.id);
      for (const member of resumed.listeners.filter(unchanged)) member.listenTo(mapping);
    }
    this.mappingChanged();
  }

  mappingChanged(): void {
    this.refreshStreams();
    this.#call.edge.writer.touch(this.#call);
  }

  released(mapping: Mapping, leasesReturned: Promise<void>): void {
    const { edge } = this.#call;
    const { bearer, signalling } = mapping.carrier;
    const holdOffMs =
      mapping.ending === "overrun"
        ? edge.settings.overrunHoldOff
        : ENDINGS[mapping.ending ?? "silence"].holdOffMs;
    if (holdOffMs > 0)
      this.holdOffs.set(bearer.name, {
        untilMs: performance.now() + holdOffMs,
        detail: mapping.view().detail,
      });
    this.mappings.delete(signalling.name);
    this.#takeResumable(mapping);
    // A fresh claim beside the old one could displace another call for room that is about to be free.
    this.#whileBusy(signalling.name, leasesReturned);
  }

  listenerLeft(mapping: Mapping): void {
    const wanted = mapping.listeners.members.size > 0 || this.isPinned(mapping.carrier.bearer.name);
    if (!wanted) mapping.end("no_listeners");
    this.refreshStreams();
  }

  refreshStreams(): void {
    const streamsOf = (wanted: (mapping: Mapping) => boolean): PacedStream[] =>
      [...this.mappings.values()].flatMap(
        (mapping) => (mapping.isMapped && wanted(mapping) && mapping.listeners.stream) || [],
      );
    const pinned = (mapping: Mapping): boolean => this.isPinned(mapping.carrier.bearer.name);
    this.pinnedStreams = streamsOf(pinned);
    this.streams = streamsOf((mapping) => pinned(mapping) || mapping.listeners.members.size > 0);
  }

  #plan(): void {
    const { edge, spec, audience, retired } = this.#call;
    const nowMs = edge.clock.now();
    const hearers = audience.hearers();
    for (const mapping of [...this.mappings.values()]) {
      const ending = this.#reasonToEnd(mapping, hearers);
      if (ending && (!mapping.ending || ending === "bearer_lost")) mapping.end(ending);
    }
    this.refreshStreams();
    for (const [bearer, { untilMs }] of this.holdOffs) {
      if (untilMs <= nowMs) this.holdOffs.delete(bearer);
      else if (!retired && this.isActive(nowMs)) this.#alarm.ringBy(untilMs);
    }
    if (retired || spec.group === "" || !this.isActive(nowMs) || !edge.bearers.loaded) return;

    this.#resumables = this.#resumables.filter((resumable) => this.#resume(resumable));
    const inUse = (): string[] => [...this.mappings.keys(), ...this.#busy];
    const pinned = edge.bearers.all().filter(({ name }) => this.isPinned(name));
    for (const name of pinned.map(signallingBearerName)) if (!inUse().includes(name)) this.#map(name);
    for (const name of audience.choose(inUse(), this.threshold, (name) => this.#carriers(name).length > 0))
      this.#map(name);

    if (!this.#starting) return;
    this.#starting = false;
    for (const name of audience.hearers(new Set(inUse())).keys()) {
      const bearer = edge.bearers.get(name);
      const reachable = bearer?.state === Bearer_State.ACTIVE && bearer.service === spec.service;
      if (reachable) this.page(new Carrier(this.#call, bearer, bearer));
    }
  }

  #reasonToEnd({ carrier, digest }: Mapping, hearers: ReadonlyMap<string, number>): Ending | undefined {
    const { bearers } = this.#call.edge;
    const bearer = bearers.get(carrier.bearer.name);
    const signalling = bearers.get(carrier.signalling.name);
    if (!bearer || !signalling) return "bearer_lost";
    const states = [bearer.state, signalling.state].filter((state) => state !== Bearer_State.ACTIVE);
    if (states.length > 0)
      return states.every((state) => state === Bearer_State.SUSPENDED) ? "bearer_suspended" : "bearer_lost";
    if (bearer.tmgi !== carrier.bearer.tmgi) return "bearer_lost";
    if (digestOf(bearer, signalling) !== digest) return "bearer_changed";
    if (!this.allows(bearer)) return "unwanted";
    return hearers.has(signalling.name) || this.isPinned(bearer.name) ? undefined : "no_listeners";
  }

  /** The bearers that can carry the call for those who hear `signallingName`, bearers for media alone first. */
  #carriers(signallingName: string): Carrier[] {
    const { bearers } = this.#call.edge;
    const signalling = bearers.get(signallingName);
    if (signalling?.state !== Bearer_State.ACTIVE) return [];
    return [...bearers.all().filter((bearer) => bearer.generalPurposeBearer === signallingName), signalling]
      .filter(
        (bearer) =>
          bearer.state === Bearer_State.ACTIVE && this.allows(bearer) && !this.holdOffs.has(bearer.name),
      )
      .map((bearer) => new Carrier(this.#call, bearer, signalling));
  }

  #map(signallingName: string): void {
    const [first, ...others] = this.#carriers(signallingName);
    if (!first) return;
    if (others.length === 0) this.#add(first, generateId());
    else this.#whileBusy(signallingName, this.#mapWhereThereIsRoom(first, others));
  }

  /** Takes the first bearer that has room without displacing anyone; failing that, competes for the first. */
  async #mapWhereThereIsRoom(first: Carrier, others: readonly Carrier[]): Promise<void> {
    const call = this.#call;
    const { leases } = call.edge;
    const id = generateId();
    for (const carrier of [first, ...others]) {
      const claim = claimOf(call, carrier.bearer.name, id, ratesOf(call.spec, carrier.bearer));
      const status = await leases.capacity
        .reserveCapacity({ claim, onlyIfFree: true })
        .catch(() => undefined);
      if (call.retired) return leases.release(claim.bearer, id);
      if (status?.state === Reservation_State.GRANTED) return this.#add(carrier, id);
    }
    this.#add(first, id);
  }

  #add(carrier: Carrier, conversationId: string, stored?: StoredMapping): void {
    this.mappings.set(
      carrier.signalling.name,
      new Mapping(this.#call, carrier, conversationId, stored?.subchannel),
    );
  }

  /** Returns whether the mapping runs again, so that its listeners are still of use. */
  #resume({ stored }: Resumable): boolean {
    const bearer = this.#call.edge.bearers.get(stored.bearer);
    if (!bearer) return false;
    const running = this.mappings.get(signallingBearerName(bearer));
    if (running) return running.conversationId === stored.conversationId;
    const carrier = this.#carriers(signallingBearerName(bearer)).find(
      (candidate) => candidate.bearer === bearer,
    );
    if (!carrier || digestOf(bearer, carrier.signalling) !== stored.bearerDigest) return false;
    this.#add(carrier, stored.conversationId, stored);
    return true;
  }

  #takeResumable({ conversationId }: Mapping): Resumable | undefined {
    const found = this.#resumables.find(({ stored }) => stored.conversationId === conversationId);
    this.#resumables = this.#resumables.filter((other) => other !== found);
    return found;
  }

  #whileBusy(signallingName: string, work: Promise<void>): void {
    this.#busy.add(signallingName);
    work.then(
      () => {
        this.#busy.delete(signallingName);
        this.replan();
      },
      (error: unknown) => {
        this.#busy.delete(signallingName);
        this.#call.edge.log.error(
          { err: error, session: this.#call.name },
          "a conversation could not be mapped",
        );
      },
    );
  }
}
