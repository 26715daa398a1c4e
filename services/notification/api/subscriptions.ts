import type {
  CreateSubscriptionRequest,
  DeleteSubscriptionRequest,
  ListSubscriptionsRequest,
  ListSubscriptionsResponse,
  Subscription,
} from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { parseName, required } from "../../../lib/platform/grpc/names.js";
import { pageOf } from "../../../lib/platform/grpc/paging.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Ledger } from "../group-data/ledger.js";
import { newRecord, recordKeys } from "../roster/records.js";
import type { Roster } from "../roster/roster.js";
import { chooseId, requestMark, wasApplied } from "./retries.js";
import { checkSubscription } from "./validate.js";

const NAME = "users/{user}/subscriptions/{subscription}";
const MAX_PER_USER = 256;

/** The subscription methods of NotificationService. A subscription's name is also its record's key. */
export class Subscriptions {
  readonly #roster: Roster;
  readonly #ledger: Ledger;

  constructor(roster: Roster, ledger: Ledger) {
    this.#roster = roster;
    this.#ledger = ledger;
  }

  async create({
    parent,
    subscriptionId,
    subscription,
    requestId,
  }: CreateSubscriptionRequest): Promise<Subscription> {
    const roster = this.#roster;
    const { user: userId } = parseName("users/{user}", parent);
    const name = recordKeys.subscription(userId, chooseId(subscriptionId, "subscription_id", requestId));
    const value = {
      ...checkSubscription(required(subscription, "subscription")),
      name,
      createTime: new Date(),
    };
    const dialog = required(value.dialog, "subscription.dialog");
    const mark = requestMark(requestId);
    await roster.table.transact(() => {
      roster.userNamed(parent);
      if (wasApplied(roster.table.get(name), mark)) return [];
      if (roster.subscriptions.has(name)) throw new MbmsError("SUBSCRIPTION_EXISTS", `${name} exists`);
      const holder = roster.subscriptionByDialog(dialog)?.subscription;
      if (holder) throw new MbmsError("SUBSCRIPTION_EXISTS", `${holder.name} already has this dialog`);
      if (this.of(userId).length >= MAX_PER_USER) {
        throw new MbmsError(
          "SUBSCRIPTIONS_FULL",
          `${parent} has ${MAX_PER_USER} subscriptions, which is the most`,
        );
      }
      return [
        { key: recordKeys.user(userId), check: true },
        { key: name, value: newRecord(userId, { $case: "subscription", value }, [mark]) },
        { key: recordKeys.dialogClaim(dialog), value: newRecord(userId, { $case: "claim", value: name }) },
      ];
    });
    return roster.subscriptions.get(name) ?? value;
  }

  async get(name: string): Promise<Subscription> {
    parseName(NAME, name);
    await this.#roster.freshen();
    const subscription = this.#roster.subscriptions.get(name);
    if (!subscription) throw notFound(name);
    return subscription;
  }

  async list(request: ListSubscriptionsRequest): Promise<ListSubscriptionsResponse> {
    const roster = this.#roster;
    await roster.freshen();
    const all =
      request.parent === "users/-"
        ? [...roster.subscriptions.values()]
        : this.of(roster.userNamed(request.parent).id);
    const { items, nextPageToken } = pageOf(all, request, ({ name }) => name);
    return { subscriptions: items, nextPageToken };
  }

  async delete({ name, allowMissing }: DeleteSubscriptionRequest): Promise<void> {
    parseName(NAME, name);
    await this.#roster.table.sync();
    const subscription = this.#roster.subscriptions.get(name);
    if (subscription) await this.end(subscription);
    else if (!allowMissing) throw notFound(name);
  }

  /** Deletes this subscription, but not a later one of the same name. */
  async end(subscription: Subscription): Promise<void> {
    const { name, dialog } = subscription;
    await this.#roster.table.transact(() =>
      dialog && this.#roster.subscriptions.get(name) === subscription
        ? [{ key: name }, { key: recordKeys.dialogClaim(dialog) }]
        : [],
    );
    await this.forget([subscription]);
  }

  of(userId: string): Subscription[] {
    return this.#roster
      .keysOf(userId, "subscription")
      .flatMap((key) => this.#roster.subscriptions.get(key) ?? []);
  }

  /** Frees what the ledger holds for deleted subscriptions. What this misses expires. */
  async forget(subscriptions: readonly Subscription[]): Promise<void> {
    await Promise.allSettled(subscriptions.map((subscription) => this.#ledger.forget(subscription)));
  }
}

function notFound(name: string): MbmsError {
  return new MbmsError("SUBSCRIPTION_NOT_FOUND", `${name} does not exist`);
}
