import { backoffMs, pause } from "../../../lib/platform/backoff.js";
import { MbmsError, messageOf, reasonKind } from "../../../lib/protocol/errors.js";
import type { Tmgi } from "../../../lib/protocol/tmgi.js";

export interface ListeningReport {
  readonly tmgi: Tmgi;
  readonly scope: "generalPurpose" | "session";
  readonly listening: boolean;
}

/** Resolves once the edge has applied the report. */
export type ReportChannel = (report: ListeningReport) => Promise<void>;

const MAX_ATTEMPTS = 40;
const BACKOFF = { initialMs: 50, maxMs: 500 };

/** Sends a handset's listening reports one at a time, and again while the network cannot take them. */
export class ReportQueue {
  /** Why reports were given up. */
  readonly failures: string[] = [];
  /** Whether the last report that the network took said that the handset listens to its call. */
  isListening = false;
  readonly #send: ReportChannel;
  readonly #signal: AbortSignal;
  #last = Promise.resolve();

  constructor(send: ReportChannel, signal: AbortSignal) {
    this.#send = send;
    this.#signal = signal;
  }

  push(report: ListeningReport): void {
    this.#last = this.#last.then(() => this.#deliver(report));
  }

  /** Waits for all that were pushed so far. */
  settled(): Promise<void> {
    return this.#last;
  }

  async #deliver(report: ListeningReport): Promise<void> {
    for (let attempt = 0; !this.#signal.aborted; attempt++) {
      try {
        await this.#send(report);
        if (report.scope === "session" || !report.listening) this.isListening = report.listening;
        return;
      } catch (error) {
        if (!isOutage(error) || attempt === MAX_ATTEMPTS) return void this.failures.push(messageOf(error));
        await pause(backoffMs(attempt, BACKOFF), this.#signal);
      }
    }
  }
}

export function isOutage(error: unknown): boolean {
  const kind = error instanceof MbmsError ? reasonKind(error.reason) : undefined;
  return kind === "UNAVAILABLE" || kind === "TIMEOUT";
}
