import { defineScript } from "./script.js";

/**
 * The version of all in Redis that is no record: the names of keys, and the indexes, counters and locks that
 * scripts keep as plain text. Raise it only for a change that an older release would misread.
 */
export const LAYOUT = 1;

/**
 * Lua that tells whether Redis still holds all that was written to it. It takes the marker's key off the
 * end of KEYS, and defines `now_ms`, `generation` and `generation_since_ms`.
 *
 * The marker records the replication ID. Emptying Redis removes the marker. A restart or a failover, which
 * may have lost the latest writes, changes the ID. Either starts a new generation, in the same atomic step
 * as whatever the script goes on to decide.
 */
export const GENERATION_LUA = `
local generation_key = table.remove(KEYS)
local now_ms, generation, generation_since_ms
do
  local replication = redis.call("INFO", "replication")
  if not string.find(replication, "role:master", 1, true) then
    return redis.error_reply("READONLY the server is a replica")
  end
  local replid = string.match(replication, "master_replid:(%x+)")
  local time = redis.call("TIME")
  now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
  local marker = redis.call("HMGET", generation_key, "replid", "since", "layout")
  if (tonumber(marker[3]) or 0) > ${LAYOUT} then
    return redis.error_reply("RECORD_UNSUPPORTED the data in Redis has layout " .. marker[3] ..
      " and this release reads up to ${LAYOUT}: upgrade mcxcast")
  end
  if marker[1] ~= replid then
    marker[2] = string.format("%d", now_ms)
    redis.call("HSET", generation_key, "replid", replid, "since", marker[2], "layout", ${LAYOUT})
  end
  generation = replid .. "-" .. marker[2]
  generation_since_ms = tonumber(marker[2])
end
`;

export const READ_GENERATION = defineScript(`${GENERATION_LUA} return generation`);

/**
 * Says that nobody can hold a lease or a lock from before this generation, so that none is waited for. Only
 * whoever has just started Redis and is about to start the services can know this.
 */
export const DECLARE_FIRST_GENERATION = defineScript(
  `${GENERATION_LUA} return redis.call("HSET", generation_key, "since", "0")`,
);
