import { type EventWriter, EventWriters } from "../../api/generated/mcxcast/store/v1/platform.js";
import { MbmsError } from "../../protocol/errors.js";
import { pause } from "../backoff.js";
import { recordFormat } from "../store/record.js";
import type { Bus } from "./bus.js";
import { EventStream, GAP } from "./event-stream.js";
import type { KeyValue } from "./key-value.js";

const FORMAT = recordFormat("event writers", 1, EventWriters);
const KEY = "writers";
const ATTEMPTS = 10;
const MAX_JITTER_MS = 20;

export const ROUND_MS = 5000;
/** Counted in our own rounds that reached JetStream, so that an outage of NATS is nobody's silence. */
export const SILENT_ROUNDS = 6;

/**
 * The list, in JetStream, of replicas that may hold unsent events. A replica takes itself off it when it
 * stops with none. Whoever else takes it off first stores a gap, since events may have gone with it.
 */
export class WriterList {
  readonly #bucket: KeyValue;
  readonly #stream: EventStream;
  readonly #replica: string;
  readonly #bootId: string;
  /** For each entry as last read, how many rounds in a row have found it so. */
  #unchanged = new Map<string, number>();
  #round = 0;

  constructor(bus: Bus, replica: string, bootId: string) {
    this.#bucket = bus.keyValue("event-writers");
    this.#stream = new EventStream(bus);
    this.#replica = replica;
    this.#bootId = bootId;
  }

  /** One round: lists this process, and gives up its predecessor and replicas that have fallen silent. */
  async renew(): Promise<void> {
    const roundsOf = (writer: EventWriter): number => this.#unchanged.get(stampOf(writer)) ?? 0;
    const listed = await this.#change(
      (writer) => writer.replica === this.#replica || roundsOf(writer) >= SILENT_ROUNDS,
      { replica: this.#replica, bootId: this.#bootId, round: ++this.#round },
    );
    this.#unchanged = new Map(listed.map((writer) => [stampOf(writer), roundsOf(writer) + 1]));
  }

  /** Gives up another replica now. One that stopped cleanly is not listed, and leaves no gap. */
  async giveUp(replica: string): Promise<void> {
    await this.#change((writer) => writer.replica === replica);
  }

  /** For when every event of this process is stored. */
  async leave(): Promise<void> {
    await this.#change(({ bootId }) => bootId === this.#bootId);
  }

  async #change(goes: (writer: EventWriter) => boolean, added?: EventWriter): Promise<EventWriter[]> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const entry = await this.#bucket.get(KEY);
      const before = entry ? FORMAT.decode(entry.value).writers : [];
      const gone = before.filter(goes);
      if (gone.length === 0 && !added) return before;
      for (const writer of gone.filter(({ bootId }) => bootId !== this.#bootId)) {
        await this.#stream.extent();
        // Replicas that do this at once use one ID, so the stream takes one gap.
        await this.#stream.append(stampOf(writer), GAP);
      }
      const writers = [...before.filter((writer) => !gone.includes(writer)), ...(added ? [added] : [])];
      if (await this.#bucket.compareAndSet(KEY, FORMAT.encode({ writers }), entry?.revision)) return writers;
      await pause(Math.random() * MAX_JITTER_MS);
    }
    throw new MbmsError("BUS_UNAVAILABLE", "too many replicas changed the list of event writers at once");
  }
}

function stampOf({ bootId, round }: EventWriter): string {
  return `${bootId}.${round}`;
}
