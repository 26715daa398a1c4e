import { pause } from "../../../lib/platform/backoff.js";
import { SERVICES, type Urgency } from "../../../lib/protocol/rtcp/index.js";
import { formatDuration } from "../../cli/output.js";
import type { Handset } from "../handset/handset.js";
import type { LabBearer } from "../scenario/bearer.js";
import type { LabCall } from "../scenario/call.js";
import { holdsWithin } from "../until.js";
import type { Cast } from "./cast.js";
import type { Transmission } from "./recording.js";
import type { DemoReport } from "./report.js";

/** T300, shortened from 30 s. */
export const SILENCE_MS = 3000;

/** How far through the media each thing happens. */
const CUES = { lateListeners: 0.2, emergency: 0.4, moveBack: 0.65 };
/** Longer than the edge's pacing queue and the FEC delay together. */
const FADE_MS = 1500;
const BETWEEN_BURSTS_MS = 600;
/** How long the story waits for handsets before it tells what became of them. */
const STEP_MS = 4000;
/** Two of these waits in a row still end before the silence does. */
const QUIET_WAIT_MS = 1300;
const QUIET_ROUNDS = 5;

export interface Stage {
  readonly call: LabCall;
  readonly bearer: LabBearer;
  readonly cast: Cast;
  readonly transmissions: readonly Transmission[];
  readonly tell: (line: string) => void;
  readonly signal: AbortSignal;
}

/** Runs the call from the first grant to the last Unmap, and tells what it sees happen. */
export class Story {
  readonly emergency: DemoReport["emergency"] = { packets: 0, byBroadcast: 0, bySip: 0 };
  readonly #stage: Stage;
  #progress = 0;
  #urgency: Urgency = "normal";
  #isTransmitting = false;

  constructor(stage: Stage) {
    this.#stage = stage;
  }

  async run(): Promise<void> {
    await Promise.all([this.#transmit(), this.#lateListeners(), this.#emergency(), this.#moveBack()]);
    await this.#silence();
    this.emergency.packets = this.#stage.bearer.countOf("groupData");
  }

  async #transmit(): Promise<void> {
    const { call, transmissions, tell, signal } = this.#stage;
    for (const [turn, { transmitter, programme }] of transmissions.entries()) {
      if (turn > 0) await pause(BETWEEN_BURSTS_MS, signal);
      const isVideo = call.service === "mcvideo";
      tell(`${transmitter.user} gets permission to ${isVideo ? "send video" : "talk"}.`);
      call.controlling.grant({ transmitter, urgency: this.#urgency });
      this.#isTransmitting = true;
      if (turn === 0) await this.#firstListeners();

      const { frames, durationMs, speed } = programme;
      const what = isVideo ? `${frames.video.size} frames of H.264 video, with sound,` : "G.711 audio";
      const pace = Math.abs(speed - 1) < 0.05 ? "" : ` (${Number(speed.toPrecision(2))} times its own speed)`;
      tell(`Sending ${what} for ${formatDuration(durationMs)}${pace}.`);
      await call.play(programme.payloads, ({ atMs }) => {
        this.#progress = (turn + atMs / durationMs) / transmissions.length;
      }).done;
      this.#progress = (turn + 1) / transmissions.length;
      signal.throwIfAborted();
      this.#isTransmitting = false;
      call.controlling.end();
      tell(`${transmitter.user} stops, and the group is told that the floor is free.`);
    }
  }

  async #firstListeners(): Promise<void> {
    const { bearer, cast, tell } = this.#stage;
    if (cast.early.length === 0) return tell("Nobody hears the bearer, so the call stays on unicast.");
    if (!(await this.#beforeMedia(() => bearer.countOf("map") > 0))) return;
    tell('The server says on the bearer where the call will be broadcast ("Map Group To Bearer").');
    await this.#beforeMedia(() => cast.early.every(isListening));
    const joined = cast.early.filter(isListening);
    if (joined.length > 0)
      tell(`Tuned in and confirmed over SIP, so their own copies stop: ${names(joined)}.`);
  }

  /** On a slow machine or a bad radio, the grant is repeated so that the silence does not end the call. */
  async #beforeMedia(condition: () => boolean): Promise<boolean> {
    for (let round = 0; round < QUIET_ROUNDS; round++) {
      if (await this.#within(QUIET_WAIT_MS, condition)) return true;
      this.#stage.call.controlling.grant();
    }
    return false;
  }

  async #lateListeners(): Promise<void> {
    const { cast, tell } = this.#stage;
    if (cast.late.length === 0) return;
    await this.#cue(CUES.lateListeners);
    tell(`Coming into the bearer's coverage: ${names(cast.late)}.`);
    await Promise.all(cast.late.map((handset) => handset.gainCoverage()));
    await this.#within(STEP_MS, () => cast.late.every(isListening));
    const joined = cast.late.filter(isListening);
    if (joined.length > 0) tell(`Moved from unicast to broadcast in mid-call: ${names(joined)}.`);
  }

  async #emergency(): Promise<void> {
    const { call, bearer, tell } = this.#stage;
    const statusChangedBy = call.handsets.at(-1)?.user;
    await this.#cue(CUES.emergency);
    tell(`${call.handsets.at(-1)?.id} presses the emergency button, and the call becomes an emergency call.`);
    this.#urgency = "emergency";
    if (this.#isTransmitting) call.controlling.grant({ urgency: this.#urgency });
    await call.feed?.notify({ status: "emergency", statusChangedBy, callOngoing: true });
    const paths = (): string[] =>
      call.handsets.flatMap(({ events }) =>
        events.flatMap((event) =>
          event.kind === "groupData" && event.status === "emergency" ? event.path : [],
        ),
      );
    await this.#within(STEP_MS, () => paths().length >= call.handsets.length);
    const bySip = paths().filter((path) => path === "unicast").length;
    const byBroadcast = paths().length - bySip;
    Object.assign(this.emergency, { byBroadcast, bySip });
    const repeats = bearer.countOf("groupData") - 1;
    const packet = `one broadcast packet${repeats > 0 ? " (repeated against loss)" : ""}`;
    const ways = [
      ...(byBroadcast > 0 ? [`${count(byBroadcast, "listener")} in ${packet}`] : []),
      ...(bySip > 0 ? [`${count(bySip, byBroadcast > 0 ? "other" : "handset")} by a SIP message each`] : []),
    ];
    tell(`The emergency status reaches ${ways.join(", and ") || "nobody"}.`);
  }

  async #moveBack(): Promise<void> {
    const { cast, tell, signal } = this.#stage;
    if (!cast.leaver) return;
    await this.#cue(CUES.moveBack);
    tell(`${cast.leaver.id} reports that its signal is fading. Its own copy starts again before it is gone.`);
    await cast.leaver.loseCoverage({ warningMs: FADE_MS });
    signal.throwIfAborted();
    tell(`${cast.leaver.id} has lost the bearer, and goes on by unicast.`);
  }

  async #silence(): Promise<void> {
    const { call, bearer, tell } = this.#stage;
    const { unmapLimit, unmapRepeatMs } = SERVICES[call.service].timers;
    const { acks } = call.controlling;
    await this.#within(
      SILENCE_MS,
      () =>
        acks.fromEdge + acks.fromHandsets >= acks.asked &&
        call.handsets.every((handset) => handset.has(call.sentCount - 1)),
    );
    if (bearer.countOf("map") === 0) return;
    const unmaps = (): number => bearer.countOf("unmap");
    await this.#within(3 * SILENCE_MS + unmapLimit * unmapRepeatMs, () => unmaps() > unmapLimit);
    if (unmaps() === 0) return;
    tell(
      `After ${formatDuration(SILENCE_MS)} of silence the server takes the call off the bearer ` +
        `("Unmap Group To Bearer", sent ${unmaps()} times).`,
    );
  }

  async #cue(progress: number): Promise<void> {
    await this.#within(Infinity, () => this.#progress >= progress);
  }

  #within(timeoutMs: number, condition: () => boolean): Promise<boolean> {
    return holdsWithin(condition, { timeoutMs, signal: this.#stage.signal });
  }
}

export function count(number: number, noun: string): string {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}

function isListening(handset: Handset): boolean {
  return handset.reports.isListening;
}

function names(handsets: readonly Handset[]): string {
  const ids = handsets.map(({ id }) => id);
  return ids.length > 5 ? `${ids.length} handsets` : ids.join(", ");
}
