import type { NotificationServiceService } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import type { GrpcClient } from "../../../lib/platform/grpc/client.js";
import { serviceKindToProto } from "../../../lib/platform/grpc/values.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import type { Handset } from "../handset/handset.js";
import type { ListeningReport } from "../handset/report-queue.js";
import type { GroupFeed, HandsetAgent, SipCore } from "../sip/index.js";

export interface SipSide {
  readonly core: SipCore;
  readonly client: GrpcClient<typeof NotificationServiceService>;
}

export interface SipUserOptions {
  readonly id: string;
  readonly service: ServiceKind;
  readonly group: string;
  readonly sessionUri: string;
  readonly serviceAreas: number[];
  readonly feed: GroupFeed;
}

/** A handset's registration at the SIP core, and its user at `notification`. */
export class SipUser {
  readonly name: string;
  readonly agent: HandsetAgent;
  readonly received = { announcements: 0, keyDownloads: 0 };
  readonly #side: SipSide;
  readonly #options: SipUserOptions;
  readonly #uri: string;

  constructor(side: SipSide, handset: Handset, options: SipUserOptions) {
    this.name = `users/${options.id}`;
    this.#side = side;
    this.#options = options;
    this.#uri = handset.user;
    this.agent = side.core.addHandset({
      service: options.service,
      user: handset.user,
      onAnnouncement: (announcement) => {
        handset.announce(announcement);
        this.received.announcements++;
      },
      onKeyDownload: (download) => {
        handset.download(download);
        this.received.keyDownloads++;
      },
      onGroupData: (data) => handset.notify(data),
    });
  }

  /** Does call control's part. The announcements follow. */
  async register(): Promise<void> {
    const { id, service, group, serviceAreas, feed } = this.#options;
    const user = { service: serviceKindToProto(service), uri: this.#uri, serviceAreas, groups: [group] };
    await this.#side.client.createUser({ userId: id, user });
    await this.#side.client.createSubscription({
      parent: this.name,
      subscription: feed.subscribe(this.agent),
    });
  }

  async report({ tmgi, scope, listening }: ListeningReport): Promise<void> {
    const generalPurpose = scope === "generalPurpose";
    const about = generalPurpose ? {} : { sessionUri: this.#options.sessionUri };
    const status = await this.agent.reportListening({ listening, tmgis: [tmgi], generalPurpose, ...about });
    if (status === 200) return;
    const reason = status >= 500 || status === 408 ? "REPORT_UNAVAILABLE" : "REPORT_REFUSED";
    throw new MbmsError(reason, `the listening report of ${this.#uri} got SIP ${status}`);
  }

  async unregister(): Promise<void> {
    this.agent.close();
    await this.#side.client.deleteUser({ name: this.name, allowMissing: true });
  }
}
