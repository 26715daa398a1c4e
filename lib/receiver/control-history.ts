import type { TransmissionControl } from "../protocol/rtcp/index.js";

type Route = "unicast" | "bearer";

interface Entry {
  readonly identity: string;
  /** Until when the same message counts as a copy. */
  untilMs: number;
  /** The routes that have gone on to a later message, and so cannot bring a copy of this one. */
  readonly passed: Set<Route>;
}

/** How long the current message is remembered after its latest copy. */
const REPEAT_MS = 10_000;
/** How far one route's control may lag the other's. Control is not paced. */
const LAG_MS = 1000;
const MAX_ENTRIES = 16;

/**
 * Tells a new group-wide message from a repeat on the bearer or a copy on the other route. MCVideo numbers
 * few of them, so "taken, idle, taken" holds the same message twice, and only its place tells it from a copy.
 */
export class ControlHistory {
  readonly #entries: Entry[] = [];

  isNew(message: TransmissionControl, route: Route, nowMs: number): boolean {
    // The header's SSRC, the ack bit and Track Info differ between copies.
    const { name, subtype, transmitter, audioSsrc, videoSsrc, sequence, urgency } = message;
    const identity = JSON.stringify([name, subtype, transmitter, audioSsrc, videoSsrc, sequence, urgency]);
    const copied = this.#entries.find(
      (entry) => entry.identity === identity && nowMs <= entry.untilMs && !entry.passed.has(route),
    );
    for (const entry of this.#entries) {
      if (entry === copied) break;
      entry.passed.add(route);
    }
    const latest = this.#entries.at(-1);
    if (copied) {
      if (copied === latest) copied.untilMs = nowMs + REPEAT_MS;
      return false;
    }
    if (latest) latest.untilMs = Math.min(latest.untilMs, nowMs + LAG_MS);
    this.#entries.push({ identity, untilMs: nowMs + REPEAT_MS, passed: new Set() });
    if (this.#entries.length > MAX_ENTRIES) this.#entries.shift();
    return true;
  }
}
