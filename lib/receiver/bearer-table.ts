import type { Announcement } from "../protocol/announcement/index.js";
import { MbmsError } from "../protocol/errors.js";
import { encodeFecOti } from "../protocol/fec/index.js";
import { formatTmgi, type Tmgi, tmgiMatches } from "../protocol/tmgi.js";
import { type Bearer, bearerTerms } from "./bearer.js";
import type { Output } from "./events.js";
import { ControlWindows, type KeyStore } from "./key-store.js";
import type { ReceiverOptions } from "./options.js";
import type { Subchannels } from "./subchannels.js";

const MAX_BEARERS = 256;
/** A Bearer Announcement cannot be authenticated, so it must not be able to draw a flood of reports. */
const ANSWER_INTERVAL_MS = 1000;

/** The bearers that a handset has been told of, and which of them it hears. */
export class BearerTable {
  readonly #options: ReceiverOptions;
  readonly #output: Output;
  readonly #keys: KeyStore;
  readonly #subchannels: Subchannels;
  #bearers: readonly Bearer[] = [];
  /** Newest first. The radio may find a bearer before it is announced. */
  #coverage: readonly { readonly tmgi: Tmgi; readonly heard: boolean }[] = [];

  constructor(options: ReceiverOptions, output: Output, keys: KeyStore, subchannels: Subchannels) {
    this.#options = options;
    this.#output = output;
    this.#keys = keys;
    this.#subchannels = subchannels;
  }

  get all(): readonly Bearer[] {
    return this.#bearers;
  }

  /** Changes no bearer if it throws. */
  announce({ bearers, cancelled, fec, media }: Announcement, nowMs: number): void {
    if (fec) encodeFecOti(fec);
    if (this.#bearers.length + bearers.filter(({ tmgi }) => !this.#find(tmgi)).length > MAX_BEARERS) {
      throw new MbmsError("BEARERS_FULL", `a receiver holds at most ${MAX_BEARERS} bearers`);
    }
    for (const { generalPurpose } of bearers) {
      if (generalPurpose?.keyMessage) this.#keys.openAnnounced(generalPurpose.keyMessage);
    }
    for (const { tmgi } of cancelled) this.cancel(tmgi, nowMs);
    for (const { tmgi, generalPurpose: given } of bearers) {
      const generalPurpose = given && { host: given.host, port: given.port };
      const terms = {
        generalPurpose,
        fec,
        secure: this.#options.secure === true || given?.keyMessage !== undefined,
      };
      const bearer = this.#find(tmgi) ?? this.#add(tmgi);
      if (bearerTerms(bearer) !== bearerTerms(terms)) this.#stopListening(bearer, nowMs);
      Object.assign(bearer, terms, { media });
      if (this.#isHeard(tmgi)) this.#startListening(bearer);
    }
  }

  cancel(tmgi: Tmgi, nowMs: number): void {
    const bearer = this.#find(tmgi);
    if (!bearer) return;
    this.#stopListening(bearer, nowMs);
    this.#bearers = this.#bearers.filter((other) => other !== bearer);
  }

  setCoverage(tmgi: Tmgi, heard: boolean, nowMs: number): void {
    const others = this.#coverage.filter((entry) => formatTmgi(entry.tmgi) !== formatTmgi(tmgi));
    this.#coverage = [{ tmgi, heard }, ...others].slice(0, MAX_BEARERS);
    const bearer = this.#find(tmgi);
    if (bearer && heard) this.#startListening(bearer);
    else if (bearer) this.#stopListening(bearer, nowMs);
  }

  /** The bearer that a Map names, if the handset can follow it there. */
  target(tmgi: Tmgi): Bearer | undefined {
    const bearer = this.#find(tmgi);
    if (bearer) return bearer.listening ? bearer : undefined;
    if (!this.#options.followUnannounced || !this.#isHeard(tmgi) || this.#bearers.length >= MAX_BEARERS)
      return undefined;
    return Object.assign(this.#add(tmgi), { listening: true });
  }

  /** Answers a Bearer Announcement with the listening status. */
  answer(tmgi: Tmgi, nowMs: number): void {
    const bearer = this.#find(tmgi);
    if (!bearer?.listening || nowMs - bearer.answeredAtMs < ANSWER_INTERVAL_MS) return;
    bearer.answeredAtMs = nowMs;
    this.#output.emit({ kind: "report", tmgi: bearer.tmgi, listening: true });
  }

  #find(tmgi: Tmgi): Bearer | undefined {
    return this.#bearers.find((bearer) => tmgiMatches(bearer.tmgi, tmgi));
  }

  #isHeard(tmgi: Tmgi): boolean {
    return (
      this.#coverage.find((entry) => tmgiMatches(entry.tmgi, tmgi))?.heard ?? this.#options.inCoverage ?? true
    );
  }

  #add(tmgi: Tmgi): Bearer {
    const bearer: Bearer = {
      tmgi,
      windows: new ControlWindows(this.#keys),
      generalPurpose: undefined,
      fec: undefined,
      media: [],
      secure: false,
      listening: false,
      answeredAtMs: -Infinity,
    };
    this.#bearers = [...this.#bearers, bearer];
    return bearer;
  }

  #startListening(bearer: Bearer): void {
    if (bearer.listening) return;
    bearer.listening = true;
    if (bearer.generalPurpose) this.#subchannels.join(bearer, bearer.generalPurpose);
    this.#output.emit({ kind: "report", tmgi: bearer.tmgi, listening: true });
  }

  #stopListening(bearer: Bearer, nowMs: number): void {
    if (!bearer.listening) return;
    bearer.listening = false;
    // This one report also stands for every call on the bearer.
    this.#output.emit({ kind: "report", tmgi: bearer.tmgi, listening: false });
    for (const mapping of this.#subchannels.all) {
      if (mapping.bearer !== bearer && mapping.origin !== bearer) continue;
      this.#subchannels.end(mapping, nowMs, { report: mapping.bearer !== bearer });
    }
    if (bearer.generalPurpose) this.#subchannels.leave(bearer, bearer.generalPurpose);
  }
}
