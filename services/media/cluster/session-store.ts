import { StoredMember, StoredSession } from "../../../lib/api/generated/mcxcast/store/v1/media.js";
import { recordFormat } from "../../../lib/platform/store/record.js";
import { asList, asText } from "../../../lib/platform/store/reply.js";
import { defineScript } from "../../../lib/platform/store/script.js";
import type { Store } from "../../../lib/platform/store/store.js";
import { type MediaKeys, mediaKeys } from "./keys.js";

const SESSION_FORMAT = recordFormat("session", 1, StoredSession);
const MEMBER_FORMAT = recordFormat("member", 1, StoredMember);
const MEMBER_FIELD = "m:";

/** A session's identity, and the epoch that fences writes to it. */
export interface Tenure {
  readonly id: string;
  readonly epoch: number;
}

export interface Change {
  readonly session?: StoredSession;
  /** By member ID; `undefined` removes the member. */
  readonly members?: Iterable<readonly [string, StoredMember | undefined]>;
}

export interface SessionRecord extends Tenure {
  readonly session: StoredSession;
  readonly members: ReadonlyMap<string, StoredMember>;
}

/** `foreign`: another edge has the session. `missing`: Redis does not have it as this edge left it. */
export type Outcome = "done" | "foreign" | "missing";

const WRITE = defineScript(`
local session, index, mine, taken = unpack(KEYS)
local mode, id, me, epoch = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local owner, stored = unpack(redis.call("HMGET", session, "owner", "epoch"))
local other = owner and owner ~= me
if mode == "create" then
  if other then return {"foreign"} end
  redis.call("SREM", taken, id)
elseif redis.call("SISMEMBER", taken, id) == 1 or (other and tonumber(stored) >= epoch) then
  return {"foreign"}
elseif mode == "change" and (owner ~= me or tonumber(stored) ~= epoch) then
  return {"missing"}
end

if mode ~= "change" then redis.call("DEL", session) end
if mode == "remove" then
  redis.call("ZREM", index, id)
  redis.call("SREM", mine, id)
elseif mode ~= "change" then
  redis.call("HSET", session, "owner", me, "epoch", epoch)
  redis.call("ZADD", index, 0, id)
  redis.call("SADD", mine, id)
end
for i = 5, #ARGV, 2 do
  if ARGV[i + 1] == "" then redis.call("HDEL", session, ARGV[i]) else redis.call("HSET", session, ARGV[i], ARGV[i + 1]) end
end
return {"done", other and owner or nil}
`);

// The owner's silence is checked here, so that an edge which wakes just in time keeps what is left.
const TAKE = defineScript(`
local session, theirs, mine, takenFromThem, takenFromMe, beats, yielding = unpack(KEYS)
local id, them, me = ARGV[1], ARGV[2], ARGV[3]
local time = redis.call("TIME")
local silence = time[1] * 1000 + time[2] / 1000 - (redis.call("HGET", beats, them) or 0)
if silence < tonumber(ARGV[4]) and redis.call("SISMEMBER", yielding, them) == 0 then return 0 end
redis.call("SREM", theirs, id)
if redis.call("HGET", session, "owner") ~= them then return 0 end
redis.call("HSET", session, "owner", me)
redis.call("HINCRBY", session, "epoch", 1)
redis.call("SADD", mine, id)
redis.call("SADD", takenFromThem, id)
redis.call("EXPIRE", takenFromThem, 30 * 86400)
redis.call("SREM", takenFromMe, id)
return 1
`);

/** The copy of sessions in Redis: one record, one owner and a fencing epoch each. */
export class SessionStore {
  readonly #store: Store;
  readonly #keys: MediaKeys;
  readonly #edgeId: string;

  constructor(store: Store, edgeId: string) {
    this.#store = store;
    this.#keys = mediaKeys(store);
    this.#edgeId = edgeId;
  }

  /** `create` and `replace` write the whole record, `change` a part of it. */
  async write(
    mode: "create" | "replace" | "change" | "remove",
    { id, epoch }: Tenure,
    { session, members = [] }: Change = {},
  ): Promise<Outcome> {
    const keys = this.#keys;
    const args: (string | number | Buffer)[] = [mode, id, this.#edgeId, epoch];
    if (session) args.push("session", SESSION_FORMAT.encode(session));
    for (const [memberId, member] of members) {
      args.push(MEMBER_FIELD + memberId, member ? MEMBER_FORMAT.encode(member) : "");
    }
    const touched = [
      keys.session(id),
      keys.sessions,
      keys.sessionsOf(this.#edgeId),
      keys.takenFrom(this.#edgeId),
    ];
    const [outcome, displaced] = asList(await this.#store.run(WRITE, touched, args)).map(asText);
    if (displaced !== undefined) {
      // Redis lost the takeover, and the predecessor wrote its older epoch back first.
      await this.#store.command(["SREM", keys.sessionsOf(displaced), id]);
      await this.#store.command(["SADD", keys.takenFrom(displaced), id]);
    }
    return outcome === "done" || outcome === "foreign" ? outcome : "missing";
  }

  /** Reads a session that is stored under that edge. */
  async read(id: string, owner = this.#edgeId): Promise<SessionRecord | undefined> {
    const fields = await this.#store.hash(this.#keys.session(id));
    const session = fields.get("session");
    if (!session || fields.get("owner")?.toString() !== owner) return undefined;
    const members = new Map<string, StoredMember>();
    for (const [field, value] of fields) {
      if (field.startsWith(MEMBER_FIELD))
        members.set(field.slice(MEMBER_FIELD.length), MEMBER_FORMAT.decode(value));
    }
    return { id, epoch: Number(fields.get("epoch")), session: SESSION_FORMAT.decode(session), members };
  }

  async ownerOf(id: string): Promise<string | undefined> {
    const owner = await this.#store.command(["HGET", this.#keys.session(id), "owner"]);
    return owner === null ? undefined : asText(owner);
  }

  async idsOf(edgeId: string): Promise<string[]> {
    return asList(await this.#store.command(["SMEMBERS", this.#keys.sessionsOf(edgeId)])).map(asText);
  }

  async idsAfter(after: string, count: number): Promise<string[]> {
    const from = after === "" ? "-" : `(${after}`;
    const command = ["ZRANGEBYLEX", this.#keys.sessions, from, "+", "LIMIT", 0, count];
    return asList(await this.#store.command(command)).map(asText);
  }

  /** Takes a session from an edge that yields it or has been silent for `lostAfterMs`. */
  async take(id: string, from: string, lostAfterMs: number): Promise<boolean> {
    const keys = this.#keys;
    const me = this.#edgeId;
    const sets = [keys.sessionsOf(from), keys.sessionsOf(me), keys.takenFrom(from), keys.takenFrom(me)];
    const touched = [keys.session(id), ...sets, keys.beats, keys.yielding];
    return (await this.#store.run(TAKE, touched, [id, from, me, lostAfterMs])) === 1;
  }
}
