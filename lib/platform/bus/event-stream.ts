import { randomBytes } from "node:crypto";
import { type JetStreamManager, nanos, StorageType, type StreamInfo } from "nats";
import { Empty } from "../../api/generated/google/protobuf/empty.js";
import { Event } from "../../api/generated/mcxcast/v1/event.js";
import { recordFormat } from "../store/record.js";
import type { Bus } from "./bus.js";
import { explainJetStream, isApiError, JETSTREAM_OPTIONS } from "./jetstream.js";

/** Wakes watchers. It follows the stream's acknowledgement, so the event is there to be read. */
export const EVENTS_APPENDED = { name: "events-appended", codec: Empty } as const;

export const EVENT_FORMAT = recordFormat("event", 1, Event);
/** An empty entry stands for events that were lost. Watchers report it as a gap. */
export const GAP = new Uint8Array();

const MAX_BYTES = 64 << 20;
const DUPLICATE_WINDOW_MS = 120_000;

export interface StreamExtent {
  /** Drawn when the stream is made. Sequence numbers mean nothing under another ID. */
  readonly id: string;
  readonly first: number;
  /** One less than `first` while the stream is empty. */
  readonly last: number;
}

/** The JetStream stream that holds events. Watchers read it by sequence number, so it needs no consumers. */
export class EventStream {
  readonly #bus: Bus;
  readonly #name: string;
  readonly #subject: string;

  constructor(bus: Bus) {
    this.#bus = bus;
    this.#name = `${bus.settings.prefix}-events`;
    this.#subject = `${bus.settings.prefix}.events`;
  }

  /** What the stream holds. Makes it if it is missing. */
  extent(): Promise<StreamExtent> {
    return this.#manage(async (manager) => {
      const { config, state } = await manager.streams.info(this.#name).catch((error: unknown) => {
        if (!isApiError(error, "noStream")) throw error;
        return this.#create(manager);
      });
      const first = state.messages === 0 ? state.last_seq + 1 : state.first_seq;
      return { id: config.description ?? "", first, last: state.last_seq };
    });
  }

  /** Appends once, however often it is retried with the same `id`. */
  async append(id: string, bytes: Uint8Array): Promise<void> {
    try {
      await this.#bus.current().jetstream(JETSTREAM_OPTIONS).publish(this.#subject, bytes, { msgID: id });
    } catch (error) {
      throw explainJetStream(error);
    }
    this.#bus.publish(EVENTS_APPENDED, {});
  }

  /** Nothing if that entry has been removed. */
  read(sequence: number): Promise<Uint8Array | undefined> {
    return this.#manage(async (manager) => {
      try {
        return (await manager.streams.getMessage(this.#name, { seq: sequence })).data;
      } catch (error) {
        if (isApiError(error, "noMessage")) return undefined;
        throw error;
      }
    });
  }

  async #create({ streams }: JetStreamManager): Promise<StreamInfo> {
    try {
      return await streams.add({
        name: this.#name,
        description: randomBytes(8).toString("hex"),
        subjects: [this.#subject],
        storage: StorageType.File,
        num_replicas: this.#bus.settings.replicas,
        max_msgs: this.#bus.settings.maxEvents,
        max_bytes: MAX_BYTES,
        duplicate_window: nanos(DUPLICATE_WINDOW_MS),
      });
    } catch (error) {
      if (!isApiError(error, "streamExists")) throw error;
      return streams.info(this.#name);
    }
  }

  async #manage<T>(work: (manager: JetStreamManager) => Promise<T>): Promise<T> {
    try {
      return await work(await this.#bus.current().jetstreamManager(JETSTREAM_OPTIONS));
    } catch (error) {
      throw explainJetStream(error);
    }
  }
}
