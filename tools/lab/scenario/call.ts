import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import {
  type Member,
  Member_Path,
  ReportListeningRequest_Scope,
  type Session,
  Session_Ingress,
} from "../../../lib/api/generated/mcxcast/v1/session.js";
import { pause } from "../../../lib/platform/backoff.js";
import { serviceKindToProto } from "../../../lib/platform/grpc/values.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import type { TrafficKey } from "../../../lib/protocol/srtp/index.js";
import { ControllingFunction } from "../controlling/controlling-function.js";
import { Handset } from "../handset/handset.js";
import type { ListeningReport } from "../handset/report-queue.js";
import { Ledger } from "../handset/tally.js";
import type { LabLeg } from "../leg.js";
import { type NumberedOptions, numberedPayloads } from "../media/numbered.js";
import { play } from "../media/playback.js";
import type { TimedPayload } from "../media/programme.js";
import { Transmitter } from "../media/transmitter.js";
import type { GroupFeed } from "../sip/index.js";
import { until } from "../until.js";
import type { CallOptions, CallSurroundings } from "./call-options.js";
import type { ImportedKey } from "./keys.js";
import { SipUser } from "./sip-user.js";

export interface Flow {
  readonly done: Promise<void>;
  stop(): Promise<void>;
}

/** Opening a key message takes a handset a few tenths of a second, and they all share one thread. */
const SETUP_MS = { base: 20_000, perMember: 2000 };

/** One group call: plays call control towards the cluster, and holds the call's simulated peers. */
export class LabCall {
  readonly name: string;
  readonly group: string;
  readonly service: ServiceKind;
  readonly handsets: Handset[] = [];
  /** By handset, with SIP. */
  readonly sipUsers = new Map<Handset, SipUser>();
  /** The controlling function's side of group dynamic data, with SIP. */
  readonly feed: GroupFeed | undefined;
  readonly controlling: ControllingFunction;
  /** How often the legs were pointed at another edge. */
  moves = 0;
  readonly #id: string;
  readonly #options: CallOptions;
  readonly #lab: CallSurroundings;
  readonly #gmk: TrafficKey | undefined;
  readonly #spk: ImportedKey | undefined;
  readonly #sessionUri: string;
  readonly #ledger = new Ledger();
  readonly #controllingLegs = new Map<string, LabLeg>();
  readonly #closing = new AbortController();
  #sharedLeg: LabLeg | undefined;
  #edge = "";
  #following: Promise<void> | undefined;

  /** With `spk`, the call is secure. */
  constructor(
    id: string,
    options: CallOptions & { service: ServiceKind },
    lab: CallSurroundings,
    spk?: ImportedKey,
  ) {
    this.name = `sessions/${id}`;
    this.group = `sip:${id}@groups.example.org`;
    this.service = options.service;
    this.#id = id;
    this.#options = options;
    this.#lab = lab;
    this.#spk = spk;
    setMaxListeners(0, this.#closing.signal);
    this.#gmk = spk && lab.keys?.makeGmk(this.service);
    this.#sessionUri = `sip:${id}@sessions.example.org`;
    this.feed = lab.sip?.core.addGroup({ service: this.service, group: this.group });
    this.controlling = new ControllingFunction(
      this.service,
      this.transmitter("sip:camera@example.org"),
      spk?.value,
    );
  }

  /** The handsets that started in coverage. */
  get listeners(): Handset[] {
    const { bearer, listeners = bearer ? Infinity : 0 } = this.#options;
    return this.handsets.slice(0, listeners);
  }

  /** How many media packets have been sent. They are numbered from 0. */
  get sentCount(): number {
    return this.#ledger.count;
  }

  /** Returns once every member is in the session, and the edge knows who hears the bearer. */
  async open(): Promise<void> {
    const { members, ingress, edge, followMoves = true } = this.#options;
    if (ingress === "single") this.#sharedLeg = await this.controlling.openSharedLeg();
    const session = await this.#lab.sessions.createSession({
      sessionId: this.#id,
      requestId: randomUUID(),
      edge: edge ?? "",
      session: {
        service: serviceKindToProto(this.service),
        group: this.group,
        sessionUri: this.#sessionUri,
        ingress: this.#sharedLeg ? Session_Ingress.SINGLE : Session_Ingress.PER_MEMBER,
        controllingLeg: this.#sharedLeg?.offer(this.#spk?.name),
        ...this.#options.session,
      },
    });
    this.#edge = session.edge;
    this.#sharedLeg?.connect(session.controllingLeg);
    if (followMoves) this.#following = this.#followMoves();
    for (let number = 1; number <= members; number++) await this.#addMember(`member-${number}`);
    await this.#untilAnnounced();
    await Promise.all(this.listeners.map((handset) => handset.gainCoverage()));
  }

  /** Someone who can be granted the floor. */
  transmitter(user: string): Transmitter {
    return new Transmitter(user, this.#gmk);
  }

  /** Sends one packet of the transmitter who was granted last. */
  send(timed: TimedPayload): void {
    const packet = this.controlling.transmitter.packetOf(timed);
    this.#ledger.record(packet);
    this.controlling.sendMedia(timed.media, packet);
  }

  play(payloads: Iterable<TimedPayload>, onSent?: (timed: TimedPayload) => void): Flow {
    const stopping = new AbortController();
    const signal = AbortSignal.any([stopping.signal, this.#closing.signal, this.#lab.signal]);
    const send = (timed: TimedPayload): void => {
      this.send(timed);
      onSent?.(timed);
    };
    const done = play(payloads, send, signal);
    const stop = (): Promise<void> => {
      stopping.abort();
      return done;
    };
    return { done, stop };
  }

  sendNumbered(options: NumberedOptions): Flow {
    return this.play(numberedPayloads(this.service === "mcptt" ? "audio" : "video", this.sentCount, options));
  }

  read(): Promise<Session> {
    return this.#lab.sessions.getSession({ name: this.name });
  }

  async readMembers(): Promise<Member[]> {
    const all: Member[] = [];
    let pageToken = "";
    do {
      const page = await this.#lab.sessions.listMembers({ parent: this.name, pageToken });
      all.push(...page.members);
      pageToken = page.nextPageToken;
    } while (pageToken);
    return all;
  }

  /** Waits until the edge has these handsets on that path. It waits through an outage. */
  async untilPath(path: "UNICAST" | "BROADCAST" | "BOTH", handsets = this.listeners): Promise<void> {
    let behind = "";
    const isThere = async (): Promise<boolean> => {
      const members = await this.readMembers().catch(() => []);
      const others = handsets.flatMap(({ id, memberName, reports }) => {
        const member = members.find(({ name }) => name === memberName);
        const cause = [member?.explanation ?? "its edge does not answer", ...reports.failures].join("; ");
        return member?.path === Member_Path[path] ? [] : [`${id}: ${cause}`];
      });
      behind = others.join(" | ");
      return others.length === 0;
    };
    await until(isThere, () => `${path} in ${this.name} (${behind})`, {
      intervalMs: 50,
      signal: this.#lab.signal,
    });
  }

  /** Waits until these handsets have passed on the last packet that was sent. */
  async untilDelivered(handsets = this.handsets): Promise<void> {
    const behind = (): string[] =>
      handsets.filter((handset) => !handset.has(this.sentCount - 1)).map(({ id }) => id);
    const what = (): string => `packet ${this.sentCount - 1} of ${this.name} at ${behind().join(", ")}`;
    await until(() => behind().length === 0, what, { signal: this.#lab.signal });
  }

  /** Reads the edge's addresses again and points every leg at them. */
  async reconnect(): Promise<void> {
    const session = await this.read();
    const members = await this.readMembers();
    this.#connect(session, members);
  }

  /** Ends the call at the cluster too. */
  async close(): Promise<void> {
    // Without an edge it was never created, and a session of that name is someone else's.
    if (!(await this.abandon()) || this.#edge === "") return;
    await this.#lab.sessions.deleteSession({ name: this.name, allowMissing: true });
    for (const user of this.sipUsers.values()) await user.unregister();
  }

  /** Closes the lab's side alone. Returns whether it was open. */
  async abandon(): Promise<boolean> {
    if (this.#closing.signal.aborted) return false;
    this.#closing.abort();
    this.#lab.onClose();
    this.controlling.close();
    for (const handset of this.handsets) handset.close();
    await this.#following;
    return true;
  }

  async #addMember(id: string): Promise<void> {
    const { keys, sip, seed, sessions, signal } = this.#lab;
    const { service, group, feed } = this;
    const { bearer, loss = 0 } = this.#options;
    signal.throwIfAborted();
    const user = `sip:${id}@${this.#id}.example.org`;
    const memberName = `${this.name}/members/${id}`;
    const gmk = this.#gmk;
    const csk = gmk && (await keys?.makeLegKey("csk", service));
    const handset: Handset = new Handset({
      ...{ id, user, memberName, service, group, bearer, loss, seed, ledger: this.#ledger, hasSip: !!sip },
      report: (report) =>
        this.sipUsers.get(handset)?.report(report) ?? this.#reportByGrpc(memberName, report),
      keys: keys &&
        gmk &&
        csk && {
          gmk,
          csk: csk.value,
          identity: keys.identityOf(user),
          onOpened: (key) => keys.remember(key),
        },
    });
    this.handsets.push(handset);
    await handset.open();
    const leg = await this.controlling.openMemberLeg();
    this.#controllingLegs.set(memberName, leg);
    const member = {
      user,
      clientLeg: handset.leg.offer(csk?.name),
      controllingLeg: leg.offer(this.#spk?.name),
    };
    this.#connectMember(
      await sessions.createMember({ parent: this.name, memberId: id, member, requestId: randomUUID() }),
    );
    if (!sip || !feed) return;
    const serviceAreas = bearer?.resource.serviceAreas ?? [1];
    const options = {
      id: `${this.#id}-${id}`,
      service,
      group,
      sessionUri: this.#sessionUri,
      serviceAreas,
      feed,
    };
    const sipUser = new SipUser(sip, handset, options);
    this.sipUsers.set(handset, sipUser);
    await sipUser.register();
  }

  async #untilAnnounced(): Promise<void> {
    const { bearer, members } = this.#options;
    if (!bearer) return;
    const lacks = ({ received }: SipUser): boolean =>
      received.announcements === 0 || (bearer.resource.secure && received.keyDownloads === 0);
    const behind = (): string[] => [...this.sipUsers.values()].filter(lacks).map(({ name }) => name);
    await until(
      () => behind().length === 0,
      () => `the announcement and keys of ${bearer.name} to reach ${behind().join(", ")}`,
      { timeoutMs: SETUP_MS.base + SETUP_MS.perMember * members, signal: this.#lab.signal },
    );
  }

  async #reportByGrpc(name: string, { tmgi, scope, listening }: ListeningReport): Promise<void> {
    const { SESSION, GENERAL_PURPOSE } = ReportListeningRequest_Scope;
    const request = {
      name,
      bearer: this.#lab.bearerOf(tmgi) ?? "",
      scope: scope === "session" ? SESSION : GENERAL_PURPOSE,
      listening,
    };
    await this.#lab.sessions.reportListening(request, { signal: this.#closing.signal });
  }

  #connect(session: Session | undefined, members: readonly Member[]): void {
    if (session && session.edge !== this.#edge) this.moves++;
    this.#edge = session?.edge ?? this.#edge;
    this.#sharedLeg?.connect(session?.controllingLeg);
    for (const member of members) this.#connectMember(member);
  }

  #connectMember({ name, clientLeg, controllingLeg }: Member): void {
    this.handsets.find(({ memberName }) => memberName === name)?.leg.connect(clientLeg);
    this.#controllingLegs.get(name)?.connect(controllingLeg);
  }

  /** Events are hints, so after any break in the stream the addresses are read again. */
  async #followMoves(): Promise<void> {
    const { signal } = this.#closing;
    for (let mayHaveMissed = false, resumeToken = ""; !signal.aborted; mayHaveMissed = true) {
      try {
        for await (const response of this.#lab.events.watchEvents(
          { resource: this.name, resumeToken },
          { signal },
        )) {
          const detail = response.event?.detail;
          if (detail?.$case === "sessionMoved") this.#connect(detail.value.session, detail.value.members);
          if (mayHaveMissed || response.gap) await this.reconnect();
          mayHaveMissed = false;
          resumeToken = response.resumeToken;
        }
      } catch (error) {
        if (!(error instanceof MbmsError) && !signal.aborted) throw error;
      }
      await pause(200, signal);
    }
  }
}
