/**
 * The participating function's MBMS subchannel control (TS 24.581 §10.2, TS 24.380 §10.2), for one
 * conversation on one bearer. It has no clock or socket: the caller stores the state, performs the
 * effects in order and gives a `timer` input at `deadlineOf(state)`.
 *
 *     waiting --granted--> mapped --moveToUnicast--> flushing --flushed--> unmapping --> released
 *                            '------------------- T300 ---------------------^
 *
 * `waiting` and `released` are the specification's "Start-stop"; the others are "M: A conversation is
 * active". T300 is a timestamp, so that a packet restarts it with one assignment.
 */

export interface Timers {
  /** T300, T15. */
  readonly conversation: number;
  /** T301, T16. */
  readonly mapRepeat: number;
  /** T302, T17. */
  readonly unmapRepeat: number;
  /** C300, C17. */
  readonly unmapLimit: number;
}

export type State =
  | { readonly kind: "waiting"; readonly silenceAtMs: number }
  | { readonly kind: "mapped"; readonly silenceAtMs: number; readonly mapAtMs: number }
  | { readonly kind: "flushing"; readonly unmaps: number }
  | { readonly kind: "unmapping"; readonly unmaps: number; readonly unmapAtMs: number }
  | { readonly kind: "released" };

export type Input =
  "granted" | "timer" | "moveToUnicast" | "allOnUnicast" | "callReleased" | "flushed" | "bearerLost";

export type Effect = "sendMap" | "sendPaging" | "sendUnmap" | "startUnicast" | "flush" | "release";

export interface Facts {
  readonly nowMs: number;
  /** When the last RTP packet or control message passed. */
  readonly lastActivityMs: number;
  /** Whether any member hears the bearer. */
  readonly heard: boolean;
  readonly timers: Timers;
}

export interface Step {
  readonly state: State;
  readonly effects: readonly Effect[];
}

const RELEASED: State = { kind: "released" };

export function initialState({ nowMs, timers }: Facts): State {
  return { kind: "waiting", silenceAtMs: nowMs + timers.conversation };
}

export function deadlineOf(state: State): number {
  switch (state.kind) {
    case "waiting":
      return state.silenceAtMs;
    case "mapped":
      return Math.min(state.silenceAtMs, state.mapAtMs);
    case "unmapping":
      return state.unmapAtMs;
    default:
      return Infinity;
  }
}

export function step(state: State, input: Input, facts: Facts): Step {
  if (state.kind === "released") return { state, effects: [] };
  if (input === "bearerLost") return { state: RELEASED, effects: ["startUnicast", "release"] };
  switch (state.kind) {
    case "waiting":
      return whileWaiting(state, input, facts);
    case "mapped":
      return whileMapped(state, input, facts);
    case "flushing":
      if (input === "flushed") return unmap(state.unmaps, facts.nowMs, facts);
      return { state: input === "callReleased" ? { kind: "flushing", unmaps: 1 } : state, effects: [] };
    case "unmapping":
      if (input === "callReleased") return unmap(1, facts.nowMs, facts);
      // §10.2.3.9, §10.2.3.10. The repeats finish whatever is reported meanwhile.
      if (input === "timer" && facts.nowMs >= state.unmapAtMs)
        return unmap(state.unmaps, state.unmapAtMs, facts);
      return { state, effects: [] };
  }
}

function whileWaiting(state: State & { kind: "waiting" }, input: Input, facts: Facts): Step {
  const { nowMs, timers } = facts;
  // §10.2.2.2, whose step 4 names the Unmap timer where T301 is meant.
  if (input === "granted") {
    const mapped = { silenceAtMs: nowMs + timers.conversation, mapAtMs: nowMs + timers.mapRepeat };
    return { state: { kind: "mapped", ...mapped }, effects: ["sendMap"] };
  }
  const silenceAtMs = facts.lastActivityMs + timers.conversation;
  if (input === "timer" && nowMs < silenceAtMs) return { state: { ...state, silenceAtMs }, effects: [] };
  return { state: RELEASED, effects: ["release"] };
}

function whileMapped(state: State & { kind: "mapped" }, input: Input, facts: Facts): Step {
  const { nowMs, timers } = facts;
  const allUnmaps = timers.unmapLimit + 1;
  switch (input) {
    case "timer": {
      const silenceAtMs = Math.max(state.silenceAtMs, facts.lastActivityMs + timers.conversation);
      if (nowMs >= silenceAtMs) return leave(facts.heard ? allUnmaps : 0); // §10.2.3.7
      if (nowMs < state.mapAtMs) return { state: { ...state, silenceAtMs }, effects: [] };
      const mapAtMs = nextBeat(state.mapAtMs, timers.mapRepeat, nowMs); // §10.2.3.8
      return { state: { kind: "mapped", silenceAtMs, mapAtMs }, effects: ["sendMap"] };
    }
    case "moveToUnicast": // TS 24.380 "Move conversation to unicast"
      return { ...leave(allUnmaps), effects: ["startUnicast", "sendPaging", "flush"] };
    case "allOnUnicast": // §10.2.3.11
      return leave(0);
    case "callReleased": // §10.2.3.12
      return leave(1);
    default:
      return { state, effects: [] };
  }
}

function leave(unmaps: number): Step {
  return { state: { kind: "flushing", unmaps }, effects: ["startUnicast", "flush"] };
}

/** Sends the first of `unmaps` messages, which was due at `dueMs`. */
function unmap(unmaps: number, dueMs: number, { nowMs, timers }: Facts): Step {
  if (unmaps === 0) return { state: RELEASED, effects: ["release"] };
  if (unmaps === 1) return { state: RELEASED, effects: ["sendUnmap", "release"] };
  const unmapAtMs = nextBeat(dueMs, timers.unmapRepeat, nowMs);
  return { state: { kind: "unmapping", unmaps: unmaps - 1, unmapAtMs }, effects: ["sendUnmap"] };
}

/** Keeps the rhythm through a timer that fired a little late, without a burst after a long stall. */
function nextBeat(dueMs: number, periodMs: number, nowMs: number): number {
  return (nowMs - dueMs < periodMs / 2 ? dueMs : nowMs) + periodMs;
}
