import { withDeadline } from "../../lib/platform/deadline.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import type { SipEndpoint } from "../../lib/platform/sip/endpoint.js";
import { formatHop } from "../../lib/platform/sip/hop.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { NO_BODY, type SipRequest, type SipResponse } from "../../lib/protocol/sip/message.js";
import { standaloneRequest } from "../../lib/protocol/sip/request.js";
import type { Settings } from "./settings.js";

/** Time for a probe and two retransmissions, in units of T1. */
const PROBE_T1 = 6;

/** The way to the SIP core, and whether it is open. */
export class CoreLink {
  readonly #context: ServiceContext<Settings>;
  readonly #listeners: (() => void)[] = [];
  #endpoint: SipEndpoint | undefined;
  #reachable = true;
  #answerCount = 0;

  constructor(context: ServiceContext<Settings>) {
    this.#context = context;
  }

  /** False while the core answers neither probes nor anything else: handsets then cannot report. */
  get reachable(): boolean {
    return this.#reachable;
  }

  onReachable(listener: () => void): void {
    this.#listeners.push(listener);
  }

  attach(endpoint: SipEndpoint): void {
    this.#endpoint = endpoint;
    const { core, identity, probeInterval, t1 } = this.#context.settings.sip;
    if (!core || probeInterval === 0) return;
    this.#context.reportDependency("sip-core", () => this.#reachable);
    this.#context.every("probe the SIP core", probeInterval, async () => {
      const probe = standaloneRequest("OPTIONS", identity, formatHop(core), { headers: [], body: NO_BODY });
      const silence = (): MbmsError =>
        new MbmsError("SIP_TIMEOUT", `${formatHop(core)} does not answer OPTIONS`);
      const answerCount = this.#answerCount;
      try {
        await withDeadline(this.send(probe), PROBE_T1 * t1, silence);
      } catch (error) {
        if (this.#answerCount > answerCount) return;
        this.#reachable = false;
        throw error;
      }
    });
  }

  async send(request: SipRequest): Promise<SipResponse> {
    const { core } = this.#context.settings.sip;
    if (!core) throw new MbmsError("SIP_PEER_UNAVAILABLE", "no SIP core is set in notification.sip.core");
    if (!this.#endpoint) throw new MbmsError("SIP_PEER_UNAVAILABLE", "SIP is still starting");
    const response = await this.#endpoint.request(request, core);
    this.#answerCount++;
    if (!this.#reachable) {
      this.#reachable = true;
      for (const listener of this.#listeners) listener();
    }
    return response;
  }
}
