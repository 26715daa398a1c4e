import type { SocketAddress } from "../../lib/protocol/address.js";
import type { Announcement } from "../../lib/protocol/announcement/index.js";
import { FEC_FLOW, FecEncoder, planFec } from "../../lib/protocol/fec/index.js";
import {
  encodeSubchannelControl,
  encodeTransmissionControl,
  type MapGroupToBearer,
  type MbmsSubchannel,
  type TransmissionDraft,
} from "../../lib/protocol/rtcp/index.js";
import { encodeRtp, rtpSequence } from "../../lib/protocol/rtp/index.js";
import {
  type Media,
  parseTmgi,
  Receiver,
  type ReceiverEvent,
  type ReceiverOptions,
} from "../../lib/receiver/index.js";

export const GROUP = "sip:fire@example.org";
export const OTHER_GROUP = "sip:police@example.org";
export const TMGI = parseTmgi("00000100f110");
export const HOST = "239.192.0.1";
export const GENERAL_SSRC = 0x1111;
export const CONTROL_SSRC = 0x2222;
export const PORT = { general: 40100, control: 40102, video: 41000, audio: 41002, fec: 41004 };
export const PLAN = planFec(
  { loss: 0.05, delayMs: 500, mtu: 1500, bitrateBps: 3e6 },
  { bitrateBps: 2e6, packetsPerSecond: 250 },
);
export const FEC = { symbolSize: PLAN.symbolSize, maxSourceSymbols: PLAN.maxSourceSymbols, minBufferMs: 500 };
export const SUBCHANNEL: MbmsSubchannel = {
  address: HOST,
  controlSsrc: CONTROL_SSRC,
  video: { line: 1, port: PORT.video },
  audio: { line: 2, port: PORT.audio },
  control: { line: 3, port: PORT.control },
};
export const FEC_SUBCHANNEL = { ...SUBCHANNEL, fec: { line: 4, port: PORT.fec } };

export const range = (count: number, first = 0) => Array.from({ length: count }, (_, i) => first + i);

export function announcement(changes: Partial<Announcement> = {}, keyMessage?: Buffer): Announcement {
  const generalPurpose = { host: HOST, port: PORT.general, ssrc: GENERAL_SSRC, keyMessage };
  const bearers = [{ tmgi: TMGI, serviceAreas: [1], reportSuspension: false, generalPurpose }];
  return { kind: "announcement", bearers, cancelled: [], media: [], ...changes };
}

const about = { service: "mcvideo", ssrc: GENERAL_SSRC, groupId: GROUP } as const;

export const map = (changes: Partial<MapGroupToBearer> = {}) =>
  encodeSubchannelControl({ kind: "map", ...about, tmgi: TMGI, subchannel: SUBCHANNEL, ...changes });
export const unmap = (groupId = GROUP) => encodeSubchannelControl({ kind: "unmap", ...about, groupId });
export const paging = () => encodeSubchannelControl({ kind: "paging", ...about });
export const control = (type: TransmissionDraft["type"], changes: Partial<TransmissionDraft> = {}) =>
  encodeTransmissionControl({
    service: "mcvideo",
    type,
    ssrc: CONTROL_SSRC,
    transmitter: "sip:alice@example.org",
    ...changes,
  });

/** Packet `n` of a stream whose sequence numbers wrap after six packets. */
export const rtp = (n: number, { ssrc = 7, timestamp = 3000 * n, octets = 200 } = {}) =>
  encodeRtp({
    payloadType: 96,
    marker: false,
    sequence: (65530 + n) & 0xffff,
    timestamp,
    ssrc,
    payload: Buffer.alloc(octets, n),
  });

/** A receiver with a clock that the test moves. */
export class Handset {
  nowMs = 0;
  readonly events: ReceiverEvent[] = [];
  readonly receiver: Receiver;

  constructor(options: Partial<ReceiverOptions> = {}) {
    this.receiver = new Receiver({ onEvent: (event) => this.events.push(event), ...options });
  }

  /** Announced, and mapped if `first` is a Map, with those events taken. */
  static listening(
    first?: Buffer,
    announced = announcement(),
    options: Partial<ReceiverOptions> = {},
  ): Handset {
    const handset = new Handset(options);
    handset.receiver.announce(announced, 0);
    if (first) {
      handset.hear(PORT.general, first);
      // Until the switch from unicast is over.
      handset.wait(1500);
      handset.hear(PORT.general, first);
    }
    handset.take();
    return handset;
  }

  hear(port: number, ...datagrams: Buffer[]): void {
    for (const datagram of datagrams) this.receiver.fromBearer({ host: HOST, port }, datagram, this.nowMs);
  }

  unicast(channel: Media | "control", ...datagrams: Buffer[]): void {
    for (const datagram of datagrams) this.receiver.fromUnicast(GROUP, channel, datagram, this.nowMs);
  }

  /** Lets time pass, calling `advance` only at the deadlines that the receiver asks for. */
  wait(ms: number): void {
    const endMs = this.nowMs + ms;
    while (this.receiver.deadlineMs <= endMs) this.receiver.advance(this.receiver.deadlineMs);
    this.nowMs = endMs;
  }

  /** The numbers of the RTP packets passed on. */
  get numbers(): number[] {
    return this.events.flatMap((event) =>
      event.kind === "rtp" ? (rtpSequence(event.packet) + 6) & 0xffff : [],
    );
  }

  /** The events since the last call, in short. */
  take(): string[] {
    return this.events.splice(0).map((event) => {
      if ("address" in event) return `${event.kind} ${event.address.port}`;
      if (event.kind === "report")
        return `${event.listening ? "listening" : "not-listening"} ${event.group ?? "bearer"}`;
      return `${event.kind === "control" ? event.message.kind : event.kind} ${event.group}`;
    });
  }
}

/** Puts media through an FEC encoder, as the edge does. */
export class FecSender {
  readonly #encoder = new FecEncoder(PLAN, 65534);
  readonly #send: (destination: SocketAddress, datagram: Buffer) => void;

  constructor(send: (destination: SocketAddress, datagram: Buffer) => void) {
    this.#send = send;
  }

  send(media: Media, packet: Buffer, nowMs: number): void {
    if (nowMs >= this.#encoder.deadlineMs) this.flush();
    const wire = Buffer.concat([packet, Buffer.alloc(4)]);
    wire.writeUInt32BE(this.#encoder.add(FEC_FLOW[media], packet, 0, packet.length, nowMs), packet.length);
    this.#send({ host: HOST, port: PORT[media] }, wire);
  }

  flush(): void {
    this.#encoder.closeBlock();
    while (this.#encoder.pending) {
      for (const repair of this.#encoder.work()) this.#send({ host: HOST, port: PORT.fec }, repair);
    }
  }
}
