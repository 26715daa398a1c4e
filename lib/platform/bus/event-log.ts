import { randomUUID } from "node:crypto";
import type { Event } from "../../api/generated/mcxcast/v1/event.js";
import { type Job, startJob } from "../job.js";
import type { Logger } from "../log.js";
import type { Counter, Metrics } from "../metrics.js";
import { outsideTrace } from "../tracing.js";
import type { Bus } from "./bus.js";
import { EVENT_FORMAT, EventStream, GAP } from "./event-stream.js";
import { ROUND_MS, WriterList } from "./event-writers.js";

export type NewEvent = Pick<Event, "resource" | "summary"> & Partial<Event>;

const RETRY_MS = 250;
const MAX_QUEUED_EVENTS = 10_000;
const MAX_QUEUED_BYTES = 16 << 20;
const MAX_EVENT_BYTES = 512 << 10;

interface Owner {
  readonly name: string;
  readonly instanceId: string;
  readonly bootId: string;
  readonly log: Logger;
  readonly metrics: Metrics;
}

/** Publishes events in order, keeping them while NATS is away. */
export class EventLog {
  readonly #bus: Bus;
  readonly #log: Logger;
  readonly #stream: EventStream;
  readonly #queue: { readonly id: string; readonly bytes: Uint8Array }[] = [];
  readonly #counted: Counter<"result">;
  readonly #sender: Job;
  readonly #service: string;
  readonly #writers: WriterList;
  readonly #renewal: Job;
  readonly #lostPeers = new Set<string>();
  #queuedBytes = 0;
  #streamSeen = false;

  constructor(bus: Bus, { name, instanceId, bootId, log, metrics }: Owner) {
    this.#bus = bus;
    this.#log = log;
    this.#stream = new EventStream(bus);
    const own = metrics.subsystem("bus");
    this.#counted = own.counter({
      name: "events_total",
      help: "Events that this replica stored in JetStream, or dropped.",
      labels: ["result"],
    });
    for (const result of ["stored", "dropped"]) this.#counted.inc({ result }, 0);
    own.gaugeFrom(
      { name: "queued_events", help: "Events that wait for JetStream." },
      () => this.#queue.length,
    );
    this.#sender = startJob({ name: "events", intervalMs: RETRY_MS, log, run: () => this.#send() });
    this.#service = name;
    this.#writers = new WriterList(bus, `${name}/${instanceId}`, bootId);
    const renew = () => (bus.connected ? this.#writers.renew() : undefined);
    this.#renewal = startJob({ name: "event writers", intervalMs: ROUND_MS, log, run: renew });
    bus.onReconnect(() => this.#renewal.trigger());
  }

  /** Never waits and never throws. If the event has to be dropped, watchers are told of a gap. */
  publish(event: NewEvent): void {
    const bytes = this.#encode(event);
    const fits = this.#queue.length < MAX_QUEUED_EVENTS && this.#queuedBytes < MAX_QUEUED_BYTES;
    if (bytes && fits && bytes.length <= MAX_EVENT_BYTES) {
      this.#enqueue(bytes);
    } else {
      this.#counted.inc({ result: "dropped" });
      // The entry at the head may be on its way already, and then cannot stand for this loss too.
      if (this.#queue.length < 2 || this.#queue.at(-1)?.bytes !== GAP) this.#enqueue(GAP);
    }
  }

  /**
   * Tells watchers of a gap, unless that replica of this service stopped with all its events stored.
   * The gap follows what is queued, because watchers stop at it to read their state again.
   */
  peerLost(instanceId: string): void {
    this.#lostPeers.add(`${this.#service}/${instanceId}`);
    this.#sender.trigger();
  }

  /** Makes one last try to send what is queued. */
  async close(): Promise<void> {
    await Promise.all([this.#sender.close(), this.#renewal.close()]);
    await this.#send().catch(() => {});
    if (this.#queue.length > 0) this.#log.warn({ count: this.#queue.length }, "events lost at shutdown");
    else await this.#writers.leave().catch(() => {});
  }

  #encode(event: NewEvent): Uint8Array | undefined {
    try {
      return EVENT_FORMAT.encode({ detail: undefined, ...event, eventTime: event.eventTime ?? new Date() });
    } catch (err) {
      this.#log.error({ resource: event.resource, err }, "event cannot be encoded");
      return undefined;
    }
  }

  #enqueue(bytes: Uint8Array): void {
    this.#queue.push({ id: randomUUID(), bytes });
    this.#queuedBytes += bytes.length;
    if (this.#queue.length === 1) outsideTrace(() => this.#sender.trigger());
  }

  async #send(): Promise<void> {
    for (let next = this.#queue[0]; next && this.#bus.connected; next = this.#queue[0]) {
      if (!this.#streamSeen) await this.#stream.extent();
      this.#streamSeen = false;
      await this.#stream.append(next.id, next.bytes);
      this.#streamSeen = true;
      this.#queue.shift();
      this.#queuedBytes -= next.bytes.length;
      if (next.bytes !== GAP) this.#counted.inc({ result: "stored" });
    }
    for (const replica of this.#bus.connected ? this.#lostPeers : []) {
      await this.#writers.giveUp(replica);
      this.#lostPeers.delete(replica);
    }
  }
}
