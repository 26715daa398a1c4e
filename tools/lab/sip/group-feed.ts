import { Subscription } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { type GroupData, groupDocument } from "../../../lib/protocol/announcement/index.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import type { Header } from "../../../lib/protocol/sip/headers.js";
import { type Dialog, dialogRequest, randomToken } from "../../../lib/protocol/sip/request.js";
import type { HandsetAgent, Uplink } from "./handset-agent.js";

export interface GroupOptions {
  readonly service: ServiceKind;
  readonly group: string;
}

export interface NotifyOptions {
  /** Only these subscribers. Default: all. */
  readonly to?: readonly HandsetAgent[];
  /** The IDs of the affiliated users. */
  readonly affiliated?: readonly string[];
  /** Ends the subscriptions. */
  readonly terminate?: boolean;
}

/** The controlling function's side of subscriptions to one group's dynamic data. */
export class GroupFeed {
  readonly #options: GroupOptions;
  readonly #uplink: Uplink;
  readonly #subscribers = new Map<HandsetAgent, { readonly dialog: Dialog; sequence: number }>();

  constructor(options: GroupOptions, uplink: Uplink) {
    this.#options = options;
    this.#uplink = uplink;
  }

  /** Sets up a dialog, and returns it as call control would pass it to CreateSubscription. */
  subscribe(handset: HandsetAgent): Subscription {
    const { group } = this.#options;
    const dialog = {
      callId: randomToken(),
      from: group,
      fromTag: randomToken(),
      to: handset.identity,
      toTag: randomToken(),
    };
    this.#subscribers.set(handset, { dialog, sequence: 0 });
    return Subscription.fromPartial({
      group,
      dialog: { callId: dialog.callId, subscriberTag: dialog.toTag },
      forward: { target: handset.identity },
    });
  }

  /** Sends each subscriber the group's whole state, and returns the SIP statuses. */
  notify(data: Omit<GroupData, "group">, options: NotifyOptions = {}): Promise<number[]> {
    const { service, group } = this.#options;
    const document = groupDocument(service, { ...data, group }, options.affiliated);
    const headers: Header[] = [
      ["Contact", "<sip:controlling.lab.invalid>"],
      ["Event", "presence"],
      [
        "Subscription-State",
        options.terminate ? "terminated;reason=noresource" : "active;expires=4294967295",
      ],
      ...document.headers,
    ];
    const chosen = [...this.#subscribers].filter(([handset]) => options.to?.includes(handset) ?? true);
    return Promise.all(
      chosen.map(async ([, subscriber]) => {
        const { dialog } = subscriber;
        const request = dialogRequest("NOTIFY", dialog.to, dialog, ++subscriber.sequence, {
          ...document,
          headers,
        });
        return (await this.#uplink(request)).status;
      }),
    );
  }
}
