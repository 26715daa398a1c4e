import { pause } from "../../../lib/platform/backoff.js";
import { messageOf } from "../../../lib/protocol/errors.js";
import { AirtimeMeter, type AirtimeRate } from "../operator/airtime.js";
import type { Connection } from "../operator/connection.js";
import { followEvents } from "../operator/events.js";
import { readSnapshot, type Snapshot } from "../operator/snapshot.js";
import { readView } from "./view.js";

const INTERVAL_MS = 1000;
const MAX_SAMPLES = 600;
const MAX_EVENTS = 50;

interface RecentEvent {
  readonly timeMs: number | undefined;
  readonly resource: string;
  readonly summary: string;
  readonly kind: string | undefined;
}

/** Keeps ten minutes of airtime and the latest events. Calls and members are read only while a page asks. */
export class Feed {
  readonly #connection: Connection;
  readonly #stop = new AbortController();
  readonly #meter = new AirtimeMeter();
  readonly #history: (AirtimeRate & { readonly timeMs: number })[] = [];
  readonly #events: RecentEvent[] = [];
  readonly #running: Promise<unknown>;
  #snapshot: Snapshot;
  #failure: string | undefined;
  /** Shared by all pages until the next snapshot. */
  #view: Promise<object> | undefined;

  constructor(connection: Connection, first: Snapshot) {
    this.#connection = connection;
    this.#snapshot = first;
    this.#meter.read(first.edges, performance.now());
    this.#running = Promise.all([this.#sample(), this.#collectEvents()]);
  }

  async read(): Promise<object> {
    this.#view ??= readView(this.#connection, this.#snapshot);
    return { ...(await this.#view), failure: this.#failure, history: this.#history, events: this.#events };
  }

  async close(): Promise<void> {
    this.#stop.abort();
    await this.#running;
  }

  async #sample(): Promise<void> {
    const { signal } = this.#stop;
    for (await pause(INTERVAL_MS, signal); !signal.aborted; await pause(INTERVAL_MS, signal)) {
      try {
        this.#snapshot = await readSnapshot(this.#connection);
        this.#view = this.#failure = undefined;
        const rate = this.#meter.read(this.#snapshot.edges, performance.now());
        if (rate) this.#history.push({ timeMs: Date.now(), ...rate });
        if (this.#history.length > MAX_SAMPLES) this.#history.shift();
      } catch (error) {
        this.#failure = messageOf(error);
      }
    }
  }

  async #collectEvents(): Promise<void> {
    const { signal } = this.#stop;
    const request = { resource: "", resumeToken: "", recentCount: MAX_EVENTS };
    while (!signal.aborted) {
      try {
        for await (const { event } of followEvents(this.#connection, request, signal, () => {})) {
          if (!event) continue;
          const { eventTime, resource, summary, detail } = event;
          this.#events.unshift({ timeMs: eventTime?.getTime(), resource, summary, kind: detail?.$case });
          this.#events.splice(MAX_EVENTS);
        }
      } catch (error) {
        // The next attempt reads the recent events again.
        const problem = {
          timeMs: Date.now(),
          resource: "events",
          summary: messageOf(error),
          kind: "problem",
        };
        this.#events.splice(0, MAX_EVENTS, problem);
        await pause(INTERVAL_MS, signal);
      }
    }
  }
}
