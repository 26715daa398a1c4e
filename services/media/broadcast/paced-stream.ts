import { randomInt } from "node:crypto";
import { FEC_FLOW, FecEncoder, SOURCE_ID_OCTETS } from "../../../lib/protocol/fec/index.js";
import { DuplicateFilter, rtpSequence, rtpSsrc, rtpTimestamp } from "../../../lib/protocol/rtp/index.js";
import type { EdgeParts } from "../edge-parts.js";
import { Alarm } from "../plane/clock.js";
import type { TrafficCount } from "../plane/counters.js";
import { CHANNEL, type Channel } from "../plane/port-pool.js";
import { NO_TRAILER, type Outlet } from "./outlets.js";
import type { Rates } from "./rates.js";
import { TokenBucket } from "./token-bucket.js";

/** The burst that goes out unpaced, as time at the reserved rate: all calls' together fit the bearer's own. */
const BURST_MS = 60;
/** Repair leaves this much of it in the bucket, so that source packets go at once. */
const SOURCE_RESERVE_MS = 10;
/** After this, repair goes ahead of source packets, so that it is neither late nor piles up. */
const REPAIR_PATIENCE_MS = 50;
const MAX_IP_OCTETS = 65_535;

export interface QueuedPacket {
  readonly channel: Channel;
  readonly bytes: Buffer;
}

export interface StreamOptions {
  readonly rates: Rates;
  readonly outlets: { readonly video: Outlet; readonly audio: Outlet; readonly repair: Outlet };
  readonly traffic: TrafficCount;
  /** The sender has exceeded its reservation, or the size of an IP packet. The packet that showed it is not taken. */
  readonly onOverrun: () => void;
}

/** One conversation's RTP on one bearer: the first copy of each packet, paced, then protected by FEC. */
export class PacedStream {
  readonly #edge: EdgeParts;
  readonly #options: StreamOptions;
  readonly #duplicates = new DuplicateFilter();
  readonly #bucket: TokenBucket;
  readonly #encoder: FecEncoder | undefined;
  readonly #alarm: Alarm;
  readonly #overheadOctets: number;
  readonly #maxQueuedOctets: number;
  readonly #sourceReserveOctets: number;
  #queue: QueuedPacket[] = [];
  #queuedOctets = 0;
  #repairs: Buffer[] = [];
  #repairDueMs = 0;
  #openedBlocks = 0;
  #onFlushed: (() => void) | undefined;

  constructor(edge: EdgeParts, options: StreamOptions) {
    const { sendBps, fecPlan } = options.rates;
    const octetsPerMs = sendBps / 8000;
    this.#edge = edge;
    this.#options = options;
    this.#bucket = new TokenBucket(sendBps, octetsPerMs * BURST_MS);
    this.#sourceReserveOctets = octetsPerMs * SOURCE_RESERVE_MS;
    this.#encoder = fecPlan && new FecEncoder(fecPlan, randomInt(0x10000));
    this.#alarm = new Alarm(edge.clock, (nowMs) => this.#pump(nowMs));
    this.#overheadOctets = options.outlets.audio.overheadOctets + (fecPlan ? SOURCE_ID_OCTETS : 0);
    this.#maxQueuedOctets = octetsPerMs * edge.settings.maxPacingDelay;
  }

  /** What has been taken and not yet sent. */
  get queued(): readonly QueuedPacket[] {
    return this.#queue;
  }

  /** Names the FEC block that is open, if one is. */
  get openBlock(): number | undefined {
    return this.#encoder && this.#encoder.deadlineMs < Infinity ? this.#openedBlocks : undefined;
  }

  /** Takes one copy of an RTP packet (TS 24.581 §10.2.3.5). */
  offer(channel: Channel, buffer: Buffer, offset: number, length: number, nowMs: number): void {
    const { counters } = this.#edge;
    if (
      !this.#duplicates.accept(
        rtpSsrc(buffer, offset),
        rtpSequence(buffer, offset),
        rtpTimestamp(buffer, offset),
        nowMs,
      )
    ) {
      counters.duplicatePackets++;
      return;
    }
    if (this.#queue.length > 0) this.#pump(nowMs);
    if (this.#queuedOctets > this.#maxQueuedOctets || length + this.#overheadOctets > MAX_IP_OCTETS) {
      this.#options.onOverrun();
      return;
    }
    const repairIsDue = this.#repairs.length > 0 && nowMs >= this.#repairDueMs;
    if (this.#queue.length === 0 && !repairIsDue && this.#bucket.level(nowMs) > 0) {
      this.#sendSource(channel, buffer, offset, length, nowMs);
    } else {
      this.#queue.push({ channel, bytes: Buffer.copyBytesFrom(buffer, offset, length) });
      this.#queuedOctets += length + this.#overheadOctets;
    }
    this.#schedule(nowMs);
  }

  /** Forgets what is queued, because unicast has carried it. */
  discardQueued(): void {
    this.#queue = [];
    this.#queuedOctets = 0;
  }

  /** Sends what is queued and the open block's repair, still at the reserved rate. */
  flush(onFlushed: () => void): void {
    this.#onFlushed = onFlushed;
    this.#pump(this.#edge.clock.now());
  }

  close(): void {
    this.#alarm.clear();
    this.#encoder?.close();
    this.#onFlushed = undefined;
    this.#repairs = [];
    this.discardQueued();
  }

  #pump(nowMs: number): void {
    const encoder = this.#encoder;
    const flushing = this.#onFlushed;
    if (encoder && (nowMs >= encoder.deadlineMs || (flushing && this.#queue.length === 0)))
      encoder.closeBlock();
    if (this.#repairs.length === 0) this.#repairDueMs = nowMs + REPAIR_PATIENCE_MS;
    // One slice at a time, so that other calls' packets pass in between.
    if (encoder?.pending) this.#repairs.push(...encoder.work());

    // Behind a queue, repair goes first: its block is older than anything that waits.
    while (this.#bucket.level(nowMs) > this.#neededLevel()) {
      const repair = this.#repairs.shift();
      const source = repair ? undefined : this.#queue.shift();
      if (repair) this.#sendRepair(repair);
      else if (source) {
        this.#queuedOctets -= source.bytes.length + this.#overheadOctets;
        this.#sendSource(source.channel, source.bytes, 0, source.bytes.length, nowMs);
      } else break;
    }

    const idle = this.#queue.length + this.#repairs.length === 0 && !encoder?.pending;
    if (flushing && idle && this.openBlock === undefined) {
      this.#onFlushed = undefined;
      flushing();
    } else this.#schedule(nowMs);
  }

  #neededLevel(): number {
    return this.#queue.length > 0 ? 0 : this.#sourceReserveOctets;
  }

  #schedule(nowMs: number): void {
    const encoder = this.#encoder;
    if (this.#queue.length + this.#repairs.length > 0) {
      this.#alarm.ringBy(this.#bucket.reachesAtMs(this.#neededLevel()));
    }
    if (!encoder) return;
    const urgent = encoder.pending || (this.#onFlushed !== undefined && this.#queue.length === 0);
    this.#alarm.ringBy(urgent ? nowMs : encoder.deadlineMs);
  }

  #sendSource(channel: Channel, buffer: Buffer, offset: number, length: number, nowMs: number): void {
    const { outlets, traffic } = this.#options;
    const isVideo = channel === CHANNEL.video;
    const flow = isVideo ? FEC_FLOW.video : FEC_FLOW.audio;
    const payloadId = this.#encoder ? this.#encoder.add(flow, buffer, offset, length, nowMs) : NO_TRAILER;
    if ((payloadId & 0xffff) === 0) this.#openedBlocks++;
    (isVideo ? outlets.video : outlets.audio).send(buffer, offset, length, payloadId);
    this.#bucket.take(length + this.#overheadOctets);
    traffic.broadcastBytes += this.#encoder ? length + SOURCE_ID_OCTETS : length;
    this.#edge.counters.broadcastPackets++;
  }

  #sendRepair(packet: Buffer): void {
    const { outlets, traffic } = this.#options;
    outlets.repair.send(packet);
    this.#bucket.take(packet.length + outlets.repair.overheadOctets);
    traffic.broadcastBytes += packet.length;
    this.#edge.counters.repairPackets++;
  }
}
