import { DiameterClient, nextSessionId, type PeerStatus } from "../../../lib/platform/diameter/index.js";
import type { Logger } from "../../../lib/platform/log.js";
import {
  answerTo,
  type DiameterIdentity,
  type DiameterMessage,
  decodeGcsActionAnswer,
  decodeGcsNotificationRequest,
  describeOutcome,
  encodeGcsActionRequest,
  encodeGcsNotificationAnswer,
  type GcsAction,
  type GcsActionAnswer,
  type GcsNotification,
  hasBits,
  isSuccess,
  MB2C_APPLICATION,
  MB2C_COMMAND,
  MB2C_FEATURE,
  RESULT_CODE,
  refuseUnknownAvp,
} from "../../../lib/protocol/diameter/index.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import type { Mb2cSettings } from "../settings.js";

/** The BM-SC that our grants come from. */
export interface KnownBmsc {
  readonly host: string;
  readonly restartCounter: number | undefined;
}

export interface LinkOptions {
  readonly settings: Mb2cSettings;
  readonly log: Logger;
  readonly restartCounter: number;
  readonly bmsc: KnownBmsc | undefined;
  /** The BM-SC has lost all that it gave us. */
  onRestart(): void;
  /** Notifications may have been missed, or another BM-SC answers: what we hold must be checked. */
  onDoubt(): void;
  onNotification(notification: GcsNotification): void;
  /** For metrics: what was asked, and `success`, `refused` or `unanswered`. */
  onRequest(procedure: string, result: string): void;
}

const PROBE_MS = 200;

/** The end-to-end path to the BM-SC: addressing, heartbeats and restart counters (TS 29.468 §5.6). */
export class BmscLink {
  readonly #options: LinkOptions;
  readonly #identity: DiameterIdentity;
  readonly #client: DiameterClient;
  #bmsc: KnownBmsc | undefined;
  #features = 0;
  /** Set from a failure until the BM-SC is heard again. */
  #trouble: { readonly downAtMs: number; readonly why: string } | undefined;
  #lastExchangeMs = -Infinity;
  #probing = false;

  constructor(options: LinkOptions) {
    const { settings } = options;
    this.#options = options;
    this.#identity = { host: settings.originHost, realm: settings.originRealm };
    this.#bmsc = options.bmsc;
    this.#fail("connecting", settings.requestTimeout);
    this.#client = new DiameterClient({
      identity: this.#identity,
      application: MB2C_APPLICATION,
      peers: settings.peers,
      tls: settings.tls,
      watchdogMs: settings.watchdog,
      requestTimeoutMs: settings.requestTimeout,
      reconnectMs: settings.reconnect,
      onRequest: (request) => this.#serve(request),
      onPeerChange: (status) => this.#peerChanged(status),
    });
  }

  get bmsc(): KnownBmsc | undefined {
    return this.#bmsc;
  }

  /** The BM-SC was heard after the last failure. */
  get ready(): boolean {
    return !this.#trouble;
  }

  /** Why the BM-SC is out of reach, once it has been for longer than `pathTimeout`. */
  get outage(): string | undefined {
    if (!this.#trouble || performance.now() < this.#trouble.downAtMs) return undefined;
    return `the BM-SC cannot be reached: ${this.#trouble.why}`;
  }

  peers(): PeerStatus[] {
    return this.#client.peers();
  }

  /** Sends a heartbeat if the path is idle or in doubt. */
  tick(): void {
    const idleMs = performance.now() - this.#lastExchangeMs;
    const beats =
      hasBits(this.#features, MB2C_FEATURE.heartbeat) && idleMs >= this.#options.settings.heartbeat;
    if (this.#probing || !(beats || (this.#trouble && idleMs >= PROBE_MS))) return;
    this.#probing = true;
    // `send` has taken note of any failure.
    void this.send("heartbeat", {})
      .catch(() => undefined)
      .finally(() => (this.#probing = false));
  }

  /** Throws MB2C_REFUSED if the request surely had no effect. After any other error, it may have had. */
  async send(procedure: string, action: GcsAction): Promise<GcsActionAnswer> {
    const { settings, restartCounter } = this.#options;
    // During an outage any BM-SC of the realm may answer, which is how a standby takes over.
    const destinationHost = settings.destinationHost ?? (this.outage ? undefined : this.#bmsc?.host);
    const peerRealm = this.peers().find(({ identity }) => identity)?.identity?.realm;
    const request = encodeGcsActionRequest({
      sessionId: nextSessionId(this.#identity.host),
      origin: this.#identity,
      destinationRealm: settings.destinationRealm ?? peerRealm ?? this.#identity.realm,
      destinationHost,
      features: settings.features,
      restartCounter,
      ...action,
    });
    let answer: GcsActionAnswer;
    try {
      answer = decodeGcsActionAnswer(await this.#client.request(request));
    } catch (error) {
      if (peerRealm) this.#options.onRequest(procedure, "unanswered");
      this.#fail(messageOf(error));
      throw error;
    } finally {
      this.#lastExchangeMs = performance.now();
    }
    this.#options.onRequest(procedure, isSuccess(answer) ? "success" : "refused");
    if (isSuccess(answer)) {
      this.#features = (answer.features ?? 0) & settings.features;
      this.#heard(answer);
      return answer;
    }
    // Protocol errors come from agents, or say that the request never reached the application.
    if (answer.resultCode < 4000) this.#fail(describeOutcome(answer));
    else this.#heard(answer);
    throw new MbmsError("MB2C_REFUSED", describeOutcome(answer));
  }

  close(): Promise<void> {
    return this.#client.close();
  }

  #fail(why: string, extraMs = 0): void {
    const downAtMs =
      this.#trouble?.downAtMs ?? performance.now() + this.#options.settings.pathTimeout + extraMs;
    this.#trouble = { downAtMs, why };
  }

  #heard({ origin, restartCounter }: Pick<GcsActionAnswer, "origin" | "restartCounter">): void {
    const isSame = this.#bmsc?.host === origin.host;
    const before = isSame ? this.#bmsc?.restartCounter : undefined;
    const change = before === undefined ? 0 : (restartCounter ?? before) - before;
    const wasInTrouble = this.#trouble !== undefined;
    this.#bmsc = { host: origin.host, restartCounter: restartCounter ?? before };
    this.#trouble = undefined;
    if (change > 0) this.#options.onRestart();
    else if (wasInTrouble || !isSame || change < 0) this.#options.onDoubt();
  }

  #peerChanged({ address, identity, problem }: PeerStatus): void {
    const { log } = this.#options;
    if (identity) log.info({ peer: address, originHost: identity.host }, "Diameter peer is open");
    else log.warn({ peer: address, problem }, "Diameter peer is closed");
    // Whether another peer still leads to the BM-SC shows at the next heartbeat, which this brings forward.
    if (!identity) this.#fail(`${address}: ${problem}`);
    this.#lastExchangeMs = -Infinity;
  }

  #serve(request: DiameterMessage): DiameterMessage {
    if (request.command !== MB2C_COMMAND.gcsNotification) {
      return answerTo(request, this.#identity, { resultCode: RESULT_CODE.commandUnsupported });
    }
    const refusal = refuseUnknownAvp(request, this.#identity);
    if (refusal) return refusal;
    const notification = decodeGcsNotificationRequest(request);
    // A BM-SC that we have left still tells of the TMGIs that lapse there.
    if (notification.origin.host === this.#bmsc?.host) {
      this.#heard(notification);
      this.#options.onNotification(notification);
    }
    const { restartCounter } = this.#options;
    return encodeGcsNotificationAnswer(request, { origin: this.#identity, restartCounter });
  }
}
