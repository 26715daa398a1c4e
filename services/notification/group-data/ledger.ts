import type { Subscription } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { asList, asNumber, asText } from "../../../lib/platform/store/reply.js";
import { defineScript } from "../../../lib/platform/store/script.js";
import type { Store } from "../../../lib/platform/store/store.js";
import { digestOf } from "../roster/records.js";

// NOTIFYs carry no version that two dialogs share, so the ledger makes one. It keeps each group's recent
// states in order, and for each subscription the place that it has reached. A NOTIFY is a copy of the
// first later state that it equals; if there is none, it is a change. Losing the ledger costs unicast only.

/** Longer than a SIP transaction can delay a copy. */
const HISTORY_MS = 40_000;
const MAX_HISTORY = 256;
const IDLE_EXPIRY_MS = 30 * 86_400_000;

/** How long one replica may take to send before another may try. */
export const SENDING_MS = 1500;

const NOW = `local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
`;

/** KEYS: subscription, group. ARGV: notifier's tag, CSeq, digest of the state or "", digest of the remainder. */
const ADMIT = defineScript(`${NOW}
local tag, cseq, settled, settled_at, place, remainder =
  unpack(redis.call("HMGET", KEYS[1], "tag", "cseq", "settled", "settled-at", "place", "remainder"))
local sequence = tonumber(ARGV[2])
cseq, place = tonumber(cseq), tonumber(place)
if tag and tag ~= ARGV[1] then return { "foreign", 0, 0 } end
if cseq and sequence < cseq then return { "out-of-order", 0, 0 } end
if sequence == cseq then return { settled == "1" and "answered" or "unicast", 0, 0 } end

local version = place
if ARGV[3] ~= "" then
  local history = cjson.decode(redis.call("HGET", KEYS[2], "history") or "[]")
  while #history > ${MAX_HISTORY} or (history[2] and history[2].version < now - ${HISTORY_MS}) do
    table.remove(history, 1)
  end
  version = nil
  for _, entry in ipairs(history) do
    if entry.state == ARGV[3] and (not place or (not version and entry.version >= place)) then version = entry.version end
  end
  if not version then
    version = math.max(now, #history > 0 and history[#history].version + 1 or 0)
    history[#history + 1] = { version = version, state = ARGV[3] }
    redis.call("HSET", KEYS[2], "history", cjson.encode(history), "head", version)
  end
  redis.call("PEXPIRE", KEYS[2], ${IDLE_EXPIRY_MS})
  redis.call("HSET", KEYS[1], "place", version)
end
redis.call("HSET", KEYS[1], "tag", ARGV[1], "cseq", ARGV[2], "settled", 0)
redis.call("PEXPIRE", KEYS[1], ${IDLE_EXPIRY_MS})
local follows = cseq == sequence - 1 and settled == "1" and remainder == ARGV[4]
return { follows and place and version ~= place and "change" or "unicast", version or 0, tonumber(settled_at) or 0 }
`);

/** KEYS: subscription. ARGV: CSeq, digest of the remainder, whether it went by unicast. */
const SETTLE = defineScript(`${NOW}
if redis.call("HGET", KEYS[1], "cseq") ~= ARGV[1] then return 0 end
redis.call("HSET", KEYS[1], "settled", 1, "remainder", ARGV[2])
if ARGV[3] == "1" then redis.call("HSET", KEYS[1], "settled-at", now) end
return 1
`);

/** KEYS: group. ARGV: bearer, version, whether it is a repeat. One message at a time goes to each bearer. */
const CLAIM = defineScript(`${NOW}
local head, sent, sent_at, failed, busy = unpack(redis.call("HMGET", KEYS[1],
  "head", "sent " .. ARGV[1], "sent-at " .. ARGV[1], "failed " .. ARGV[1], "busy " .. ARGV[1]))
local version = tonumber(ARGV[2])
sent = tonumber(sent) or 0
if sent > version then return { "superseded", 0 } end
if sent == version and ARGV[3] == "0" then return { "sent", tonumber(sent_at) } end
if (tonumber(busy) or 0) > now then return { "busy", 0 } end
if tonumber(head) ~= version or tonumber(failed) == version then return { "unsent", 0 } end
redis.call("HSET", KEYS[1], "busy " .. ARGV[1], now + ${SENDING_MS})
return { "yours", now }
`);

/** KEYS: group. ARGV: bearer, version, the time of the claim, and "sent", "failed" or "repeated". */
const RELEASE = defineScript(`
if tonumber(redis.call("HGET", KEYS[1], "busy " .. ARGV[1])) ~= ARGV[3] + ${SENDING_MS} then return 0 end
redis.call("HDEL", KEYS[1], "busy " .. ARGV[1])
if ARGV[4] == "sent" then redis.call("HSET", KEYS[1], "sent " .. ARGV[1], ARGV[2], "sent-at " .. ARGV[1], ARGV[3]) end
if ARGV[4] == "failed" then redis.call("HSET", KEYS[1], "failed " .. ARGV[1], ARGV[2]) end
return 1
`);

export interface Arrival {
  readonly subscription: Subscription;
  /** Tells groups apart: the service and the URI. */
  readonly topic: string;
  readonly notifierTag: string;
  readonly sequence: number;
  /** A digest of what a broadcast would say. Empty if the NOTIFY does not give the group's whole state. */
  readonly state: string;
  readonly remainder: string;
}

const ADMISSIONS = ["foreign", "out-of-order", "answered", "unicast", "change"] as const;
const CLAIMS = ["yours", "busy", "sent", "superseded", "unsent"] as const;

export interface Admission {
  /** `change`: the subscriber has all else, and lacks only what a broadcast of `version` says. */
  readonly verdict: (typeof ADMISSIONS)[number];
  readonly version: number;
  /** When their last NOTIFY by unicast was answered. It may have overwritten an earlier broadcast. */
  readonly unicastAtMs: number;
}

/** One state of one group, on one bearer. */
export interface Slot {
  readonly topic: string;
  readonly bearer: string;
  readonly version: number;
}

export interface Claim {
  readonly verdict: (typeof CLAIMS)[number];
  readonly atMs: number;
}

/** What all replicas know together of group data, in Redis and by its clock. */
export class Ledger {
  readonly #store: Store;

  constructor(store: Store) {
    this.#store = store;
  }

  async admit({ subscription, topic, notifierTag, sequence, state, remainder }: Arrival): Promise<Admission> {
    const keys = [this.#subscriptionKey(subscription), this.#groupKey(topic)];
    const reply = await this.#store.run(ADMIT, keys, [notifierTag, sequence, state, remainder]);
    const [verdict = null, version = null, atMs = null] = asList(reply);
    return {
      verdict: ADMISSIONS.find((name) => name === asText(verdict)) ?? "unicast",
      version: asNumber(version),
      unicastAtMs: asNumber(atMs),
    };
  }

  /** Records that the subscriber has what this NOTIFY says. */
  async settle({ subscription, sequence, remainder }: Arrival, byUnicast: boolean): Promise<void> {
    await this.#store.run(
      SETTLE,
      [this.#subscriptionKey(subscription)],
      [sequence, remainder, Number(byUnicast)],
    );
  }

  async forget(subscription: Subscription): Promise<void> {
    await this.#store.command(["DEL", this.#subscriptionKey(subscription)]);
  }

  async claim({ topic, bearer, version }: Slot, isRepeat: boolean): Promise<Claim> {
    const reply = await this.#store.run(CLAIM, [this.#groupKey(topic)], [bearer, version, Number(isRepeat)]);
    const [verdict = null, atMs = null] = asList(reply);
    return { verdict: CLAIMS.find((name) => name === asText(verdict)) ?? "unsent", atMs: asNumber(atMs) };
  }

  async release(
    { topic, bearer, version }: Slot,
    claim: Claim,
    outcome: "sent" | "failed" | "repeated",
  ): Promise<void> {
    await this.#store.run(RELEASE, [this.#groupKey(topic)], [bearer, version, claim.atMs, outcome]);
  }

  #subscriptionKey({ name, createTime }: Subscription): string {
    return this.#store.key("notification", "dialog", "v1", digestOf([name, createTime]));
  }

  #groupKey(topic: string): string {
    return this.#store.key("notification", "group", "v1", digestOf(topic));
  }
}
