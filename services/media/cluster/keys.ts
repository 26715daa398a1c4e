import type { Store } from "../../../lib/platform/store/store.js";

export interface MediaKeys {
  /** Hashes by edge ID: its record, the time of its last heartbeat, its process. */
  readonly edges: string;
  readonly beats: string;
  readonly boots: string;
  /** The set of edges that offer their sessions to others. */
  readonly yielding: string;
  /** Hashes by bearer: the edge that owns it, and how often that has changed. */
  readonly owners: string;
  readonly epochs: string;
  /** All session IDs, sorted. */
  readonly sessions: string;
  /** A hash: `owner`, `epoch`, `session`, and `m:{member}` for each member. */
  session(id: string): string;
  sessionsOf(edgeId: string): string;
  /** Sessions that the edge may still think are its own. */
  takenFrom(edgeId: string): string;
}

export function mediaKeys(store: Store): MediaKeys {
  const key = (...parts: string[]): string => store.key("media", ...parts);
  return {
    edges: key("edges"),
    beats: key("beats"),
    boots: key("boots"),
    yielding: key("yielding"),
    owners: key("owners"),
    epochs: key("epochs"),
    sessions: key("sessions"),
    session: (id) => key("session", id),
    sessionsOf: (edgeId) => key("sessions-of", edgeId),
    takenFrom: (edgeId) => key("taken-from", edgeId),
  };
}
