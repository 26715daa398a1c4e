import { randomInt } from "node:crypto";
import { pause } from "../../../lib/platform/backoff.js";
import { formatSocketAddress } from "../../../lib/protocol/address.js";
import type { Announcement, GroupData, KeyDownload } from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { decodeKeyMessage } from "../../../lib/protocol/mikey/index.js";
import {
  encodeAck,
  isTransmissionControl,
  SOURCE,
  type TransmissionType,
} from "../../../lib/protocol/rtcp/index.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import { deriveMaster, SrtcpSender, type TrafficKey } from "../../../lib/protocol/srtp/index.js";
import type { Tmgi } from "../../../lib/protocol/tmgi.js";
import {
  type Identity,
  type Media,
  type Path,
  Receiver,
  ReceiverAlarm,
  type ReceiverEvent,
} from "../../../lib/receiver/index.js";
import { type Channel, LabLeg, mediaOf } from "../leg.js";
import type { AirPacket } from "../radio/cell.js";
import { randomLoss } from "../radio/loss.js";
import type { LabBearer } from "../scenario/bearer.js";
import { type ReportChannel, ReportQueue } from "./report-queue.js";
import { Counter, type Ledger, type Tally } from "./tally.js";

/** What a handset holds before the call. The bearer's keys it must get over SIP. */
export interface HandsetKeys {
  readonly gmk: TrafficKey;
  readonly csk: TrafficKey;
  readonly identity: Identity;
  /** Gets each key that it takes out of a MIKEY message. */
  readonly onOpened: (key: TrafficKey) => void;
}

export interface HandsetOptions {
  readonly id: string;
  readonly user: string;
  readonly memberName: string;
  readonly service: ServiceKind;
  readonly group: string;
  /** The bearer that `gainCoverage` takes by default. */
  readonly bearer: LabBearer | undefined;
  /** Without SIP, it is told of a bearer as it comes into its coverage. */
  readonly hasSip: boolean;
  readonly report: ReportChannel;
  readonly loss: number;
  readonly seed: number;
  readonly ledger: Ledger;
  readonly keys: HandsetKeys | undefined;
}

export interface LoseCoverageOptions {
  /** Reports first, and goes on hearing for this long: make before break. Default: it is deaf at once. */
  readonly warningMs?: number;
  /** Never reports, like a handset whose battery fails. */
  readonly silent?: boolean;
}

interface Coverage {
  /** What the receiver was told, which lasts while the bearer keeps its TMGI. */
  tmgi: Tmgi | undefined;
  readonly leave: (() => void)[];
}

/** A simulated member of one call: the receiver library on a unicast leg and a lossy radio. */
export class Handset {
  readonly id: string;
  readonly user: string;
  readonly memberName: string;
  readonly leg = new LabLeg();
  /** Transmission control as it was passed on. */
  readonly control: { atMs: number; path: Path; type: TransmissionType | undefined }[] = [];
  /** Everything else that the receiver told, but media. */
  readonly events: (ReceiverEvent & { atMs: number })[] = [];
  readonly reports: ReportQueue;
  readonly receiver: Receiver;
  /** Gets media in order and in clear. */
  onMedia: ((media: Media, packet: Buffer) => void) | undefined;
  readonly #options: HandsetOptions;
  readonly #alarm: ReceiverAlarm;
  readonly #counter: Counter;
  readonly #isLost: () => boolean;
  readonly #acks: SrtcpSender | undefined;
  readonly #ssrc = randomInt(1, 2 ** 32);
  readonly #closing = new AbortController();
  readonly #coverage = new Map<LabBearer, Coverage>();
  readonly #joined = new Set<string>();
  #isSilent = false;

  constructor(options: HandsetOptions) {
    const { service, group, keys } = options;
    this.id = options.id;
    this.user = options.user;
    this.memberName = options.memberName;
    this.#options = options;
    this.#counter = new Counter(options.ledger);
    this.#isLost = randomLoss(options.loss, `${options.seed} ${options.id}`);
    this.#acks = keys && new SrtcpSender(deriveMaster(keys.csk));
    this.reports = new ReportQueue(options.report, this.#closing.signal);
    const onEvent = (event: ReceiverEvent): void => this.#onEvent(event);
    this.receiver = new Receiver({
      service,
      groups: [group],
      inCoverage: false,
      identity: keys?.identity,
      onEvent,
    });
    this.#alarm = new ReceiverAlarm(this.receiver);
    if (keys) for (const type of ["gmk", "csk"] as const) this.receiver.keys.add({ type, ...keys[type] });
  }

  async open(): Promise<void> {
    const channels: Channel[] = [...mediaOf(this.#options.service), "control"];
    await this.leg.open(channels, (channel, datagram) => {
      if (channel !== "control") this.#counter.arrived("unicast", datagram);
      this.#run((nowMs) => this.receiver.fromUnicast(this.#options.group, channel, datagram, nowMs));
    });
  }

  tally(): Tally {
    return this.#counter.read();
  }

  /** Whether the call's packet of that number has been passed on. */
  has(number: number): boolean {
    return this.#counter.has(number);
  }

  announce(announcement: Announcement): void {
    this.#run((nowMs) => this.receiver.announce(announcement, nowMs));
    for (const { generalPurpose } of announcement.bearers) this.#shareKey(generalPurpose?.keyMessage);
  }

  download(download: KeyDownload): void {
    this.receiver.download(download);
    this.#shareKey(download.keyMessage);
  }

  notify(data: GroupData): void {
    this.#run(() => this.receiver.fromNotify(data));
  }

  /** Returns once the network knows. The handset then joins its call's subchannel on the next Map. */
  async gainCoverage(bearer = this.#options.bearer): Promise<void> {
    if (!bearer)
      throw new MbmsError("BEARER_NOT_FOUND", `${this.id} is in a call without a bearer: name one`);
    if (this.#coverage.has(bearer)) return;
    const coverage: Coverage = { tmgi: undefined, leave: [] };
    this.#coverage.set(bearer, coverage);
    coverage.leave.push(
      bearer.cell.enter((packet) => this.#hear(packet)),
      bearer.onChange(() => this.#tune(bearer, coverage)),
    );
    this.#tune(bearer, coverage);
    await this.reports.settled();
  }

  /** Leaves every bearer. Returns once it is deaf and the network knows. */
  async loseCoverage({ warningMs = 0, silent = false }: LoseCoverageOptions = {}): Promise<void> {
    const left = [...this.#coverage.values()];
    this.#coverage.clear();
    if (warningMs > 0) {
      for (const { tmgi } of left) if (tmgi) this.reports.push({ tmgi, scope: "session", listening: false });
      await this.reports.settled();
      await pause(warningMs, this.#closing.signal);
    }
    this.#isSilent = silent;
    for (const { tmgi, leave } of left) {
      for (const undo of leave) undo();
      if (tmgi) this.#run((nowMs) => this.receiver.setCoverage(tmgi, false, nowMs));
    }
    this.#isSilent = false;
    await this.reports.settled();
  }

  close(): void {
    this.#closing.abort();
    for (const { leave } of this.#coverage.values()) for (const undo of leave) undo();
    this.#coverage.clear();
    this.#alarm.close();
    this.leg.close();
  }

  #run(step: (nowMs: number) => void): void {
    step(performance.now());
    this.#alarm.update();
  }

  #tune(bearer: LabBearer, coverage: Coverage): void {
    const { tmgi: before } = coverage;
    const { tmgi } = bearer;
    coverage.tmgi = tmgi;
    this.#run((nowMs) => {
      if (before && before !== tmgi) this.receiver.setCoverage(before, false, nowMs);
      if (!tmgi) return;
      if (!this.#options.hasSip) this.receiver.announce(bearer.announcement(tmgi), nowMs);
      this.receiver.setCoverage(tmgi, true, nowMs);
    });
  }

  #hear({ destination, payload, kind }: AirPacket): boolean {
    if (!this.#joined.has(formatSocketAddress(destination)) || this.#isLost()) return false;
    if (kind === "rtp") this.#counter.arrived("broadcast", payload);
    this.#run((nowMs) => this.receiver.fromBearer(destination, payload, nowMs));
    return true;
  }

  #shareKey(keyMessage: Buffer | undefined): void {
    const key = keyMessage && this.receiver.keys.get(decodeKeyMessage(keyMessage).keyId);
    if (key) this.#options.keys?.onOpened(key);
  }

  #onEvent(event: ReceiverEvent): void {
    const atMs = performance.now();
    switch (event.kind) {
      case "rtp":
        this.#counter.delivered(event.path, event.packet, atMs);
        return this.onMedia?.(event.media, event.packet);
      case "control":
        if (isTransmissionControl(event.message))
          this.control.push({ atMs, path: event.path, type: event.message.type });
        return;
      case "ackRequested": {
        const ack = encodeAck(event.message, this.#ssrc, SOURCE.participant);
        return this.leg.send("control", this.#acks?.protect(ack) ?? ack);
      }
      case "join":
        this.#joined.add(formatSocketAddress(event.address));
        break;
      case "leave":
        this.#joined.delete(formatSocketAddress(event.address));
        break;
      case "report": {
        const scope = event.group === undefined ? "generalPurpose" : "session";
        if (!this.#isSilent) this.reports.push({ tmgi: event.tmgi, scope, listening: event.listening });
        break;
      }
      default:
    }
    this.events.push({ ...event, atMs });
  }
}
