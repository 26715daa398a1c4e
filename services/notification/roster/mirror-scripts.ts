import { defineScript } from "../../../lib/platform/store/script.js";

// KEYS: meta (hash), records (hash), log (sorted set), graves (sorted set).
// A stored value is a version of 16 digits and then the record; a deleted one is the version alone.
// Versions are times in microseconds, so they keep rising when Redis loses its data.

export const VERSION_DIGITS = 16;

/** How long a deletion is remembered. A replica that is further behind reads everything again. */
export const GRAVE_MS = 15 * 60_000;

/**
 * ARGV: the generation that the writer has read, then (operation, key, version, record) for each write.
 * `swap` and `check` need that version (0 for none), and `merge` takes effect if
 * its version is the newer. Returns 0 and writes nothing if a needed version differs.
 */
export const WRITE = defineScript(`
if redis.call("HGET", KEYS[1], "generation") ~= ARGV[1] then return 0 end
local function digits(number) return string.format("%016.0f", number) end
for at = 2, #ARGV, 4 do
  if ARGV[at] == "swap" or ARGV[at] == "check" then
    local stored = redis.call("HGET", KEYS[2], ARGV[at + 1]) or ""
    local version = #stored > 16 and tonumber(string.sub(stored, 1, 16)) or 0
    if version ~= tonumber(ARGV[at + 2]) then return 0 end
  end
end

local time = redis.call("TIME")
local now = time[1] * 1000000 + time[2]
local head = math.max(now, tonumber(redis.call("HGET", KEYS[1], "head") or 0))
for at = 2, #ARGV, 4 do
  local operation, key, record = ARGV[at], ARGV[at + 1], ARGV[at + 3]
  local stored = tonumber(string.sub(redis.call("HGET", KEYS[2], key) or "0", 1, 16))
  local version = operation == "merge" and tonumber(ARGV[at + 2]) or math.max(head, stored) + 1
  if operation ~= "check" and version > stored then
    head = head + 1
    redis.call("HSET", KEYS[2], key, digits(version) .. record)
    redis.call("ZADD", KEYS[3], digits(head), key)
    if record == "" then redis.call("ZADD", KEYS[4], digits(head), key) else redis.call("ZREM", KEYS[4], key) end
  end
end
redis.call("HSET", KEYS[1], "head", digits(head))

local old = redis.call("ZRANGEBYSCORE", KEYS[4], 0, digits(now - ${GRAVE_MS * 1000}), "WITHSCORES", "LIMIT", 0, 100)
for at = 1, #old, 2 do
  redis.call("HDEL", KEYS[2], old[at])
  redis.call("ZREM", KEYS[3], old[at])
  redis.call("ZREM", KEYS[4], old[at])
  redis.call("HSET", KEYS[1], "floor", old[at + 1])
end
return 1
`);

/**
 * ARGV: a generation to adopt if there is none, a position in the log, a page size. Returns the
 * generation, the position below which deletions are forgotten, then (key, position, value) for each change.
 */
export const READ = defineScript(`
redis.call("HSETNX", KEYS[1], "generation", ARGV[1])
local reply = { redis.call("HGET", KEYS[1], "generation"), redis.call("HGET", KEYS[1], "floor") or "0" }
local changes = redis.call("ZRANGEBYSCORE", KEYS[3], "(" .. ARGV[2], "+inf", "WITHSCORES", "LIMIT", 0, ARGV[3])
for at = 1, #changes, 2 do
  reply[#reply + 1] = { changes[at], changes[at + 1], redis.call("HGET", KEYS[2], changes[at]) or "" }
end
return reply
`);
