import { randomInt } from "node:crypto";
import {
  encodeTransmissionControl,
  isTransmissionControl,
  SOURCE,
  type TransmissionDraft,
  type Urgency,
} from "../../../lib/protocol/rtcp/index.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import {
  deriveMaster,
  type MasterKey,
  SrtcpReceiver,
  SrtcpSender,
  type TrafficKey,
} from "../../../lib/protocol/srtp/index.js";
import { type Channel, LabLeg, mediaOf, readControl } from "../leg.js";
import type { Media } from "../media/programme.js";
import type { Transmitter } from "../media/transmitter.js";

export interface AckCounts {
  /** Copies sent that asked for an acknowledgement. */
  asked: number;
  /** Given by the edge for members who got the message over a bearer. */
  fromEdge: number;
  fromHandsets: number;
}

/**
 * The server that owns a group's floor, as a participating function sees it: it knows nothing of
 * broadcast, and sends every member a copy of everything. Its transmitters are served elsewhere.
 */
export class ControllingFunction {
  readonly acks: AckCounts = { asked: 0, fromEdge: 0, fromHandsets: 0 };
  /** Control that arrived in clear or failed its check, on legs that have an SPK. */
  rejectedCount = 0;
  readonly #service: ServiceKind;
  readonly #ssrc = randomInt(1, 2 ** 32);
  readonly #spk: { readonly master: MasterKey; readonly sender: SrtcpSender } | undefined;
  readonly #legs: LabLeg[] = [];
  #sharedLeg: LabLeg | undefined;
  #transmitter: Transmitter;
  #sequence = 0;

  constructor(service: ServiceKind, transmitter: Transmitter, spk?: TrafficKey) {
    this.#service = service;
    this.#transmitter = transmitter;
    const master = spk && deriveMaster(spk);
    this.#spk = master && { master, sender: new SrtcpSender(master) };
  }

  /** From now on media goes once on this leg, not on each member's. Open it before theirs. */
  async openSharedLeg(): Promise<LabLeg> {
    this.#sharedLeg = new LabLeg();
    await this.#sharedLeg.open(mediaOf(this.#service), () => undefined);
    return this.#sharedLeg;
  }

  async openMemberLeg(): Promise<LabLeg> {
    const leg = new LabLeg();
    this.#legs.push(leg);
    const channels: Channel[] = [...(this.#sharedLeg ? [] : mediaOf(this.#service)), "control"];
    const receiver = this.#spk && new SrtcpReceiver([this.#spk.master]);
    await leg.open(channels, (channel, datagram) => {
      if (channel !== "control") return;
      const clear = receiver?.unprotect(datagram) ?? datagram;
      if (typeof clear === "string") this.rejectedCount++;
      else this.#countAcks(clear);
    });
    return leg;
  }

  get transmitter(): Transmitter {
    return this.#transmitter;
  }

  /** Tells every member who transmits: Media Transmission Notification, or Floor Taken. */
  grant(options: { readonly urgency?: Urgency; readonly transmitter?: Transmitter } = {}): void {
    this.#transmitter = options.transmitter ?? this.#transmitter;
    const sequence = this.#service === "mcptt" ? this.#nextSequence() : undefined;
    const urgency = options.urgency ?? "normal";
    this.#tellAll({ type: "taken", ...this.#transmitterFields(), urgency, mayRequest: true, sequence });
  }

  /** Transmission End Notify and Transmission Idle, or Floor Idle. */
  end(): void {
    if (this.#service === "mcvideo") this.#tellAll({ type: "end", ...this.#transmitterFields() });
    this.#tellAll({ type: "idle", sequence: this.#nextSequence() });
  }

  sendMedia(media: Media, packet: Buffer): void {
    for (const leg of this.#sharedLeg ? [this.#sharedLeg] : this.#legs) leg.send(media, packet);
  }

  close(): void {
    this.#sharedLeg?.close();
    for (const leg of this.#legs) leg.close();
  }

  #transmitterFields(): Partial<TransmissionDraft> {
    const { user, streams } = this.#transmitter;
    return { transmitter: user, audioSsrc: streams.audio.ssrc, videoSsrc: streams.video.ssrc };
  }

  #nextSequence(): number {
    this.#sequence = (this.#sequence + 1) & 0xffff;
    return this.#sequence;
  }

  #tellAll(fields: Omit<TransmissionDraft, "service" | "ssrc">): void {
    const draft = { ...fields, service: this.#service, ssrc: this.#ssrc, ackRequested: true };
    const message = encodeTransmissionControl(draft);
    for (const leg of this.#legs) leg.send("control", this.#spk?.sender.protect(message) ?? message);
    this.acks.asked += this.#legs.length;
  }

  #countAcks(datagram: Buffer): void {
    for (const message of readControl(datagram).filter(isTransmissionControl)) {
      if (message.type !== "ack") continue;
      if (message.source === SOURCE.participating) this.acks.fromEdge++;
      else this.acks.fromHandsets++;
    }
  }
}
