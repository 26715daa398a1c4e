import { isDeepStrictEqual } from "node:util";
import { SecurityBusServiceService } from "../../../lib/api/generated/mcxcast/bus/v1/security.js";
import type { Delivery } from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import type { Bus } from "../../../lib/platform/bus/bus.js";
import { inSpan } from "../../../lib/platform/tracing.js";
import {
  announcementRequest,
  cancellationRequest,
  keyDownloadRequest,
} from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { header } from "../../../lib/protocol/sip/headers.js";
import type { SipRequest, SipResponse } from "../../../lib/protocol/sip/message.js";
import { describeResponse } from "../../../lib/protocol/sip/response.js";
import { parseTmgi } from "../../../lib/protocol/tmgi.js";
import type { KeyVersion } from "../key-catalogue.js";
import type { Listening } from "../reports/listening.js";
import { newRecord, recordKeys } from "../roster/records.js";
import type { Roster, ServedUser } from "../roster/roster.js";
import { describeFamily, type Wording } from "./describe.js";
import { afterFailure, afterSuccess, beforeStep, type Step } from "./plan.js";

export interface Outcome {
  /** After `refused` the user's other messages are worth trying; after `unreachable` they are not. */
  readonly result: "confirmed" | "refused" | "unreachable";
  /** How long the SIP core asked to be left alone. */
  readonly pauseMs?: number;
}

export interface CourierParts {
  readonly bus: Bus;
  readonly roster: Roster;
  readonly listening: Listening;
  readonly wording: Wording;
  readonly send: (request: SipRequest) => Promise<SipResponse>;
}

const KEY_MESSAGE_TIMEOUT_MS = 5000;
const MAX_PAUSE_MS = 60_000;
const UNREACHABLE_STATUSES = [404, 408, 410, 480, 503, 504];

/** Carries out one step for one user, and records how it went. */
export class Courier {
  readonly #parts: CourierParts;
  readonly #security;
  #building = 0;

  constructor(parts: CourierParts) {
    this.#parts = parts;
    this.#security = parts.bus.client(SecurityBusServiceService);
  }

  /** Key messages that `security` is building for us. */
  get building(): number {
    return this.#building;
  }

  /** `mayAct` is asked last thing before sending. Throws if the record cannot be written. */
  deliver(user: ServedUser, step: Step, mayAct: () => boolean): Promise<Outcome> {
    return inSpan(`deliver ${step.kind}`, { user: user.resource.name }, async () => {
      const { roster, listening, send } = this.#parts;
      const [request] = await Promise.all([
        this.#request(user, step).catch(asValue),
        this.#record(user, (delivery) => beforeStep(delivery, step)),
      ]);
      if (step.kind === "cancellation") {
        // Unicast resumes before the handset is told to stop listening.
        const ended = roster
          .hearings(user.id)
          .filter(({ tmgi }) => step.bearers.some((told) => told.tmgi === tmgi));
        await listening.withdraw(user, ended);
      }
      if (!mayAct() || !roster.users.has(user.id)) return { result: "unreachable" };
      const sent = roster.delivery(user.id);
      const answer =
        request === undefined || request instanceof MbmsError ? request : await send(request).catch(asValue);

      if (answer === undefined || (!(answer instanceof MbmsError) && answer.status === 200)) {
        // If ReannounceUser came in between, the handset that confirmed may be the one before its restart.
        await this.#record(user, (now) =>
          isDeepStrictEqual(now, sent) ? afterSuccess(now, step, new Date()) : now,
        );
        return { result: "confirmed" };
      }
      const failure =
        answer instanceof MbmsError ? answer.message : `the answer was ${describeResponse(answer)}`;
      await this.#record(user, (delivery) => afterFailure(delivery, step, failure));
      if (answer instanceof MbmsError) return { result: answer === request ? "refused" : "unreachable" };
      const retryAfterS =
        answer.status === 503 ? Number.parseInt(header(answer, "Retry-After") ?? "", 10) || 0 : 0;
      return {
        result: UNREACHABLE_STATUSES.includes(answer.status) ? "unreachable" : "refused",
        pauseMs: Math.min(retryAfterS * 1000, MAX_PAUSE_MS),
      };
    });
  }

  async #request(user: ServedUser, step: Step): Promise<SipRequest | undefined> {
    const { wording } = this.#parts;
    const envelope = {
      service: user.service,
      from: wording.identity,
      to: user.target,
      user: user.resource.uri,
    };
    switch (step.kind) {
      case "cancellation":
        return cancellationRequest(
          envelope,
          step.bearers.map(({ tmgi, qci }) => ({ tmgi: parseTmgi(tmgi), qci })),
        );
      case "announcement": {
        const { bearers, offer } = describeFamily(
          step.family,
          wording,
          step.key && (await this.#keyMessage(user, step.key)),
        );
        return announcementRequest(envelope, bearers, offer);
      }
      case "keyDownload": {
        const keyMessage = await this.#keyMessage(user, step.key);
        return step.group === ""
          ? keyDownloadRequest(envelope, { scope: "default", groups: step.releasedGroups, keyMessage })
          : keyDownloadRequest(envelope, { scope: "explicit", groups: [step.group], keyMessage });
      }
      case "forgetKeys":
        return undefined;
    }
  }

  async #keyMessage(user: ServedUser, key: KeyVersion): Promise<Buffer> {
    this.#building++;
    try {
      const request = { ...key, user: user.resource.uri };
      return (await this.#security.buildKeyMessage(request, { timeoutMs: KEY_MESSAGE_TIMEOUT_MS })).message;
    } finally {
      this.#building--;
    }
  }

  #record({ id }: ServedUser, change: (delivery: Delivery) => Delivery): Promise<void> {
    const { roster } = this.#parts;
    return roster.table.transact(() => {
      const current = roster.delivery(id);
      const value = change(current);
      if (!roster.users.has(id) || isDeepStrictEqual(value, current)) return [];
      return [
        { key: recordKeys.user(id), check: true },
        { key: recordKeys.delivery(id), value: newRecord(id, { $case: "delivery", value }) },
      ];
    });
  }
}

function asValue(error: unknown): MbmsError {
  if (error instanceof MbmsError) return error;
  throw error;
}
