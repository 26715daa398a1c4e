import {
  Delivery,
  type Hearing,
  type NotificationRecord,
  type OwedReport,
} from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import type {
  NotifierDialog,
  Subscription,
  User,
} from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { parseName } from "../../../lib/platform/grpc/names.js";
import { serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import type { Store } from "../../../lib/platform/store/store.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import { addressOfRecord, canonicalUri } from "../../../lib/protocol/sip/uri.js";
import { Mirror, type MirrorListener } from "./mirror.js";
import { RECORD_FORMAT, recordKeys } from "./records.js";

/** A user, with the spellings that look-ups need. */
export interface ServedUser {
  readonly id: string;
  readonly resource: User;
  readonly service: ServiceKind;
  /** The MCVideo or MCPTT ID in canonical spelling. */
  readonly uri: string;
  /** The Request-URI of what we send them. */
  readonly target: string;
  /** Their public identities as addresses of record. */
  readonly identities: readonly string[];
}

export type RecordKind = NonNullable<NotificationRecord["content"]>["$case"];

const NO_DELIVERY = Delivery.fromPartial({});

/** Everything that is known of the users, indexed in memory. */
export class Roster {
  readonly table: Mirror<NotificationRecord>;
  /** Reports that the edges have yet to apply, by record key. */
  readonly owedReports = new Map<string, OwedReport>();
  readonly subscriptions = new Map<string, Subscription>();
  readonly #users = new Map<string, ServedUser>();
  readonly #recordKeysOfUser = new Map<string, Set<string>>();
  readonly #usersOfIdentity = new Map<string, Set<string>>();
  readonly #listeners: ((
    userId: string,
    kind: RecordKind,
    previous: NotificationRecord | undefined,
  ) => void)[] = [];

  constructor(store: Store, listener: Omit<MirrorListener<NotificationRecord>, "changed">) {
    this.table = new Mirror(store, RECORD_FORMAT, {
      ...listener,
      changed: (key, previous, current) => this.#index(key, previous, current),
    });
  }

  get users(): ReadonlyMap<string, ServedUser> {
    return this.#users;
  }

  /** Catches up with other replicas if Redis allows, and returns whether it did. Throws before the first read. */
  async freshen(patienceMs?: number): Promise<boolean> {
    const isCurrent = await this.table.freshen(patienceMs);
    if (!this.table.loaded)
      throw new MbmsError("STORE_UNAVAILABLE", "the users have not been read from Redis yet");
    return isCurrent;
  }

  onChange(
    listener: (userId: string, kind: RecordKind, previous: NotificationRecord | undefined) => void,
  ): void {
    this.#listeners.push(listener);
  }

  /** Throws USER_NOT_FOUND. */
  userNamed(name: string): ServedUser {
    const user = this.#users.get(parseName("users/{user}", name).user);
    if (!user) throw new MbmsError("USER_NOT_FOUND", `${name} does not exist`);
    return user;
  }

  userByUri(service: ServiceKind, uri: string): ServedUser | undefined {
    return this.#users.get(this.table.get(recordKeys.uriClaim(service, uri))?.userId ?? "");
  }

  usersByIdentity(identity: string): ServedUser[] {
    return [...(this.#usersOfIdentity.get(identity) ?? [])].flatMap((id) => this.#users.get(id) ?? []);
  }

  subscriptionByDialog(
    dialog: Omit<NotifierDialog, "notifierTag">,
  ): { user: ServedUser; subscription: Subscription } | undefined {
    const { userId = "", content } = this.table.get(recordKeys.dialogClaim(dialog)) ?? {};
    const user = this.#users.get(userId);
    const subscription = content?.$case === "claim" ? this.subscriptions.get(content.value) : undefined;
    return user && subscription && { user, subscription };
  }

  delivery(userId: string): Delivery {
    const content = this.table.get(recordKeys.delivery(userId))?.content;
    return content?.$case === "delivery" ? content.value : NO_DELIVERY;
  }

  hearings(userId: string): Hearing[] {
    return this.keysOf(userId, "hearing").flatMap((key) => {
      const content = this.table.get(key)?.content;
      return content?.$case === "hearing" ? [content.value] : [];
    });
  }

  /** Every bearer that the user may be listening on, once each. */
  everTold(userId: string): Hearing[] {
    const all = [...this.delivery(userId).bearers, ...this.hearings(userId)];
    return [...new Map(all.map(({ bearer, tmgi }) => [bearer, { bearer, tmgi }])).values()];
  }

  /** The keys of a user's records of those kinds. */
  keysOf(userId: string, ...kinds: RecordKind[]): string[] {
    return [...(this.#recordKeysOfUser.get(userId) ?? [])].filter((key) =>
      kinds.some((kind) => this.table.get(key)?.content?.$case === kind),
    );
  }

  /** The IDs of users who are gone and still have records. */
  departedUserIds(): string[] {
    return [...this.#recordKeysOfUser.keys()].filter((id) => !this.#users.has(id));
  }

  #index(
    key: string,
    previous: NotificationRecord | undefined,
    current: NotificationRecord | undefined,
  ): void {
    if (previous) this.#remove(key, previous);
    if (current) this.#add(key, current);
    const { userId = "", content } = current ?? previous ?? {};
    if (content) for (const listener of this.#listeners) listener(userId, content.$case, previous);
  }

  #add(key: string, { userId, content }: NotificationRecord): void {
    addTo(this.#recordKeysOfUser, userId, key);
    if (content?.$case === "owedReport") this.owedReports.set(key, content.value);
    if (content?.$case === "subscription") this.subscriptions.set(key, content.value);
    if (content?.$case !== "user") return;
    const resource = content.value;
    const publicIdentities =
      resource.publicIdentities.length > 0 ? resource.publicIdentities : [resource.uri];
    const identities = publicIdentities.map(addressOfRecord);
    this.#users.set(userId, {
      id: userId,
      resource,
      service: serviceKindFromProto(resource.service),
      uri: canonicalUri(resource.uri),
      target: publicIdentities[0] ?? resource.uri,
      identities,
    });
    for (const identity of identities) addTo(this.#usersOfIdentity, identity, userId);
  }

  #remove(key: string, { userId, content }: NotificationRecord): void {
    removeFrom(this.#recordKeysOfUser, userId, key);
    this.owedReports.delete(key);
    this.subscriptions.delete(key);
    if (content?.$case !== "user") return;
    for (const identity of this.#users.get(userId)?.identities ?? [])
      removeFrom(this.#usersOfIdentity, identity, userId);
    this.#users.delete(userId);
  }
}

function addTo(index: Map<string, Set<string>>, key: string, item: string): void {
  index.set(key, (index.get(key) ?? new Set<string>()).add(item));
}

function removeFrom(index: Map<string, Set<string>>, key: string, item: string): void {
  const items = index.get(key);
  items?.delete(item);
  if (items?.size === 0) index.delete(key);
}
