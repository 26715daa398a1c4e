// Redis holds the records, their revisions, and a log that orders the names by their last change, from
// which replicas catch up. A head names this generation of the data, so that its loss shows.

import { defineScript } from "../../lib/platform/store/script.js";

export const SECRET_TABLES = ["head", "records", "revisions", "log"] as const;

const PRELUDE = `
local head, records, revisions, log = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local function revision_of(name) return tonumber(redis.call("HGET", revisions, name) or 0) end
local function counter(field) return tonumber(redis.call("HGET", head, field) or 0) end
local function put(name, revision, record)
  redis.call("HSET", records, name, record)
  redis.call("HSET", revisions, name, revision)
  redis.call("ZADD", log, redis.call("HINCRBY", head, "sequence", 1), name)
end
`;

/**
 * Takes a generation to found if there is none, the caller's generation and cursor, and a page size.
 * Returns the generation, 1 if the page starts over, the next cursor, the guard, and the records.
 */
export const READ_CHANGES = defineScript(`${PRELUDE}
redis.call("HSETNX", head, "generation", ARGV[1])
local generation, cursor, restarted = redis.call("HGET", head, "generation"), tonumber(ARGV[3]), 0
if generation ~= ARGV[2] or counter("sequence") < cursor then cursor, restarted = 0, 1 end
local entries, page = redis.call("ZRANGEBYSCORE", log, cursor + 1, "+inf", "WITHSCORES", "LIMIT", 0, ARGV[4]), {}
for i = 1, #entries, 2 do
  table.insert(page, redis.call("HGET", records, entries[i]))
  cursor = tonumber(entries[i + 1])
end
return { generation, restarted, cursor, counter("guard"), page }
`);

/**
 * Takes the generation, the guard or "", then the name, the revision that was read, the new revision and
 * the record. Returns 0 if the writer's view was stale.
 */
export const WRITE = defineScript(`${PRELUDE}
if redis.call("HGET", head, "generation") ~= ARGV[1] or revision_of(ARGV[3]) > tonumber(ARGV[4]) then return 0 end
if ARGV[2] ~= "" then
  if counter("guard") ~= tonumber(ARGV[2]) then return 0 end
  redis.call("HINCRBY", head, "guard", 1)
end
put(ARGV[3], ARGV[5], ARGV[6])
return 1
`);

/** Takes triples of name, revision and record. Writes those that are newer, and returns how many. */
export const WRITE_BACK = defineScript(`${PRELUDE}
local written = 0
for i = 1, #ARGV, 3 do
  if revision_of(ARGV[i]) < tonumber(ARGV[i + 1]) then
    put(ARGV[i], ARGV[i + 1], ARGV[i + 2])
    written = written + 1
  end
end
return written
`);

/** Takes a name and a revision. Removes the record unless it has changed since. */
export const PURGE = defineScript(`${PRELUDE}
if revision_of(ARGV[1]) > tonumber(ARGV[2]) then return 0 end
redis.call("HDEL", records, ARGV[1])
redis.call("HDEL", revisions, ARGV[1])
redis.call("ZREM", log, ARGV[1])
return 1
`);
