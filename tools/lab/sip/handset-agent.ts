import {
  type Announcement,
  type GroupData,
  type KeyDownload,
  type ListeningStatus,
  parseGroupDocument,
  type Report,
  reportRequest,
  type SuspensionStatus,
  type UsageMessage,
} from "../../../lib/protocol/announcement/index.js";
import { messageOf } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import { header, parseNameAddress, quoteText } from "../../../lib/protocol/sip/headers.js";
import type { SipRequest, SipResponse } from "../../../lib/protocol/sip/message.js";
import type { Reply } from "../../../lib/protocol/sip/response.js";

export interface HandsetOptions {
  readonly service: ServiceKind;
  /** The MCVideo or MCPTT ID. */
  readonly user: string;
  /** The public identity. Default: `user`. */
  readonly identity?: string;
  /** The answer is 200 once it returns, and 488 if it throws. */
  readonly onAnnouncement?: (announcement: Announcement) => Promise<void> | void;
  readonly onKeyDownload?: (download: KeyDownload) => Promise<void> | void;
  /** Group data that came in a NOTIFY, by unicast. */
  readonly onGroupData?: (data: GroupData) => void;
}

/** Delivers a request to the participating function. */
export type Uplink = (request: SipRequest) => Promise<SipResponse>;

/** The SIP side of one simulated handset. */
export class HandsetAgent {
  readonly identity: string;
  /** Deregisters: requests for the handset get 404. */
  readonly close: () => void;
  readonly #options: HandsetOptions;
  readonly #uplink: Uplink;
  #serverIdentity = "sip:mbms@mcxcast.invalid";

  constructor(options: HandsetOptions, uplink: Uplink, close: () => void) {
    this.identity = options.identity ?? options.user;
    this.close = close;
    this.#options = options;
    this.#uplink = uplink;
  }

  /** Returns the SIP status. 200 means that the edge has applied the report. */
  reportListening(status: ListeningStatus): Promise<number> {
    return this.#report({ listening: [status] });
  }

  reportSuspension(suspension: SuspensionStatus): Promise<number> {
    return this.#report({ listening: [], suspension });
  }

  async receiveMessage(request: SipRequest, { content }: UsageMessage): Promise<Reply> {
    const asserted = header(request, "P-Asserted-Identity");
    if (asserted === undefined || content.kind === "report") return { status: 403 };
    this.#serverIdentity = parseNameAddress(asserted).uri;
    try {
      if (content.kind === "announcement") await this.#options.onAnnouncement?.(content);
      else await this.#options.onKeyDownload?.(content);
      return { status: 200 };
    } catch (error) {
      return { status: 488, headers: [["Warning", `399 handset ${quoteText(messageOf(error))}`]] };
    }
  }

  receiveNotify(request: SipRequest): Reply {
    const document = parseGroupDocument(request);
    if (document) this.#options.onGroupData?.(document.data);
    return { status: 200 };
  }

  async #report(report: Omit<Report, "kind">): Promise<number> {
    const { service, user } = this.#options;
    const envelope = { service, user, from: this.identity, to: this.#serverIdentity };
    return (await this.#uplink(reportRequest(envelope, report))).status;
  }
}
