import type { NotificationRecord } from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import {
  type CreateUserRequest,
  type DeleteUserRequest,
  type ListUsersRequest,
  type ListUsersResponse,
  type ReannounceUserRequest,
  type Subscription,
  type UpdateUserRequest,
  User,
} from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { checkEtag, etagOf } from "../../../lib/platform/grpc/etag.js";
import { applyFieldMask } from "../../../lib/platform/grpc/field-mask.js";
import { parseName, required } from "../../../lib/platform/grpc/names.js";
import { pageOf } from "../../../lib/platform/grpc/paging.js";
import { serviceKindFromProto } from "../../../lib/platform/grpc/values.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { canonicalUri } from "../../../lib/protocol/sip/uri.js";
import { userStatus } from "../announcing/confirmed-keys.js";
import type { BroadcastView } from "../broadcast-view.js";
import type { Listening } from "../reports/listening.js";
import type { Write } from "../roster/mirror.js";
import { newRecord, recordKeys } from "../roster/records.js";
import type { Roster, ServedUser } from "../roster/roster.js";
import { chooseId, requestMark, wasApplied, withRequest } from "./retries.js";
import type { Subscriptions } from "./subscriptions.js";
import { checkUser } from "./validate.js";

export interface UsersParts {
  readonly roster: Roster;
  readonly view: BroadcastView;
  readonly listening: Listening;
  readonly subscriptions: Subscriptions;
  readonly maxUsers: number;
}

const USER_FIELDS = {
  mutable: ["public_identities", "service_areas", "groups"],
  immutable: ["service", "uri"],
  ignored: ["name", "heard_bearers", "confirmed_key_ids", "key_detail", "create_time", "update_time", "etag"],
};

/** The user methods of NotificationService. */
export class Users {
  readonly #parts: UsersParts;

  constructor(parts: UsersParts) {
    this.#parts = parts;
  }

  async create({ userId, user, requestId }: CreateUserRequest): Promise<User> {
    const { roster, maxUsers } = this.#parts;
    const id = chooseId(userId, "user_id", requestId);
    const key = recordKeys.user(id);
    const fields = checkUser(required(user, "user"));
    const claim = recordKeys.uriClaim(serviceKindFromProto(fields.service), canonicalUri(fields.uri));
    const mark = requestMark(requestId);
    await roster.table.transact(() => {
      if (wasApplied(roster.table.get(key), mark)) return [];
      if (roster.users.has(id)) throw new MbmsError("USER_EXISTS", `${key} exists`);
      const holder = roster.users.get(roster.table.get(claim)?.userId ?? "");
      if (holder)
        throw new MbmsError("USER_EXISTS", `${holder.resource.name} already has the ID ${fields.uri}`);
      if (roster.users.size >= maxUsers)
        throw new MbmsError("USERS_FULL", `${maxUsers} users are served, which is notification.maxUsers`);
      return [
        ...roster.keysOf(id, "hearing", "delivery").map((leftover) => ({ key: leftover })),
        { key: claim, value: newRecord(id, { $case: "claim", value: key }) },
        this.#write(id, { ...fields, name: key, createTime: new Date() }, mark),
      ];
    });
    return this.#show(roster.userNamed(key));
  }

  async get(name: string): Promise<User> {
    await this.#parts.roster.freshen();
    return this.#show(this.#parts.roster.userNamed(name));
  }

  async list(request: ListUsersRequest): Promise<ListUsersResponse> {
    const { roster } = this.#parts;
    await roster.freshen();
    const { items, nextPageToken } = pageOf(
      [...roster.users.values()],
      request,
      ({ resource }) => resource.name,
    );
    return { users: items.map((user) => this.#show(user)), nextPageToken };
  }

  update({ user, updateMask, requestId }: UpdateUserRequest): Promise<User> {
    const update = required(user, "user");
    return this.#change(update.name, requestId, ({ id, resource }, mark) => {
      checkEtag(update.etag, resource.etag);
      const fields = checkUser(applyFieldMask(resource, update, updateMask, USER_FIELDS));
      return [this.#write(id, { ...fields, name: resource.name, createTime: resource.createTime }, mark)];
    });
  }

  reannounce({ name, requestId }: ReannounceUserRequest): Promise<User> {
    const { roster, listening } = this.#parts;
    return this.#change(name, requestId, (user, mark) => {
      const bearers = roster
        .delivery(user.id)
        .bearers.map((told) => ({ ...told, digest: "", keyIds: [], failure: "" }));
      const delivery = newRecord(user.id, {
        $case: "delivery",
        value: { bearers, keys: [], keyFailure: "" },
      });
      return [
        ...listening.withdrawalWrites(user),
        { key: recordKeys.delivery(user.id), value: delivery },
        this.#write(user.id, user.resource, mark),
      ];
    });
  }

  async delete({ name, etag, allowMissing }: DeleteUserRequest): Promise<void> {
    const { roster, listening, subscriptions } = this.#parts;
    const { user: id } = parseName("users/{user}", name);
    let ended: Subscription[] = [];
    await roster.table.transact(() => {
      if (allowMissing && !roster.users.has(id)) return [];
      const user = roster.userNamed(name);
      checkEtag(etag, user.resource.etag);
      ended = subscriptions.of(id);
      // Their reports will be refused from now on, so the edges must stop relying on the last one.
      const records = roster.keysOf(id, "user", "subscription", "delivery", "claim").map((key) => ({ key }));
      return [...listening.withdrawalWrites(user), ...records];
    });
    await subscriptions.forget(ended);
  }

  async #change(
    name: string,
    requestId: string,
    decide: (user: ServedUser, mark: string) => Write<NotificationRecord>[],
  ): Promise<User> {
    const { roster } = this.#parts;
    const mark = requestMark(requestId);
    await roster.table.transact(() => {
      const user = roster.userNamed(name);
      return wasApplied(roster.table.get(recordKeys.user(user.id)), mark) ? [] : decide(user, mark);
    });
    return this.#show(roster.userNamed(name));
  }

  #write(id: string, fields: User, mark: string): Write<NotificationRecord> {
    const key = recordKeys.user(id);
    const stamped = { ...fields, updateTime: new Date(), etag: mark };
    const value = { ...stamped, etag: etagOf(User.encode(stamped).finish()) };
    return {
      key,
      value: newRecord(id, { $case: "user", value }, withRequest(this.#parts.roster.table.get(key), mark)),
    };
  }

  #show(user: ServedUser): User {
    const { roster, view } = this.#parts;
    const { heardBearers, confirmedKeyIds } = userStatus(user, roster, view);
    return {
      ...user.resource,
      heardBearers,
      confirmedKeyIds,
      keyDetail: roster.delivery(user.id).keyFailure,
    };
  }
}
