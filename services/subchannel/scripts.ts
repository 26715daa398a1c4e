// Every change to a pool is one of these scripts, so replicas that race never share an entry.
//
// A lease is named "POOL/CONVERSATION", and its place is "ADDRESS PORT SSRC".
//
//   places    hash  lease -> place
//   records   hash  lease -> StoredLease
//   expiries  zset  lease -> when it lapses
//   holders   hash  "POOL ADDRESS PORT" for each even port of a block, and "POOL ssrc SSRC" -> lease
//   counts    hash  "POOL" and "POOL ssrc" -> how many are leased
//   order:POOL  zset  "ADDRESS PORT" of each block that has been used -> its turn; the lowest is next
//   state:POOL  hash  the range, how far into it we have come, the last turn and the last SSRC
//
// Only `holders` decides what is taken. The last two keys only order what is free, so they may expire, and
// a range may change under leases that are still held.
import { defineLeaseScript, LEASE_MS } from "../../lib/platform/store/lease-grace.js";
import { ADDRESS_BITS, BLOCK_PORTS, SSRC_COUNT } from "./place.js";

/** The keys that each script takes, in order. It adds a pool's ID to the last two. */
export const KEY_NAMES = ["places", "records", "expiries", "holders", "counts", "order", "state"] as const;

const ORDER_TTL_MS = 86_400_000;
const MAX_RECLAIMED_AT_ONCE = 500;

const SHARED = `
local places, records, expiries, holders, counts, order_prefix, state_prefix = unpack(KEYS)

local function pool_of(lease) return string.match(lease, "^[^/]+") end

local function claims_of(pool, place)
  local address, port, ssrc = string.match(place, "(%d+) (%d+) (%d+)")
  local claims = {}
  for offset = 0, ${BLOCK_PORTS - 2}, 2 do table.insert(claims, pool .. " " .. address .. " " .. (port + offset)) end
  if ssrc ~= "0" then table.insert(claims, pool .. " ssrc " .. ssrc) end
  return claims
end

local function holders_of(pool, place)
  local found = {}
  for _, holder in ipairs(redis.call("HMGET", holders, unpack(claims_of(pool, place)))) do
    if holder then table.insert(found, holder) end
  end
  return found
end

local function send_to_back(pool, place)
  local order, state = order_prefix .. ":" .. pool, state_prefix .. ":" .. pool
  redis.call("ZADD", order, redis.call("HINCRBY", state, "turn", 1), string.match(place, "%d+ %d+"))
  redis.call("PEXPIRE", order, ${ORDER_TTL_MS})
  redis.call("PEXPIRE", state, ${ORDER_TTL_MS})
end

local function count(pool, place, change)
  for _, field in ipairs(string.match(place, " 0$") and {pool} or {pool, pool .. " ssrc"}) do
    if redis.call("HINCRBY", counts, field, change) <= 0 then redis.call("HDEL", counts, field) end
  end
end

local function extend(lease)
  redis.call("ZADD", expiries, string.format("%d", now_ms + ${LEASE_MS}), lease)
end

local function grant(lease, place, record)
  local pool = pool_of(lease)
  for _, claim in ipairs(claims_of(pool, place)) do redis.call("HSET", holders, claim, lease) end
  redis.call("HSET", places, lease, place)
  redis.call("HSET", records, lease, record)
  extend(lease)
  count(pool, place, 1)
  send_to_back(pool, place)
end

local function release(lease)
  local pool, place = pool_of(lease), redis.call("HGET", places, lease)
  redis.call("ZREM", expiries, lease)
  if not place then return end
  redis.call("HDEL", holders, unpack(claims_of(pool, place)))
  redis.call("HDEL", places, lease)
  redis.call("HDEL", records, lease)
  count(pool, place, -1)
  send_to_back(pool, place)
end
`;

/** Returns the place and the record. */
export const ALLOCATE = defineLeaseScript(`${SHARED}
local lease, record = ARGV[1], ARGV[2]
local first_address, first_port, block_count, size = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local random_ssrc, reserved_ssrc = tonumber(ARGV[7]), tonumber(ARGV[8])
local pool = pool_of(lease)
local order, state = order_prefix .. ":" .. pool, state_prefix .. ":" .. pool

if not may_grant then
  return redis.error_reply("LEASES_UNAVAILABLE Redis is new or has lost data: edges are writing back their leases")
end
local held = redis.call("HGET", places, lease)
if held then
  extend(lease)
  return {held, redis.call("HGET", records, lease)}
end

local function is_free(block) return #holders_of(pool, block .. " 0") == 0 end

local function in_range(block)
  local address, port = string.match(block, "(%d+) (%d+)")
  local row, column = (address - first_address) % 2^${ADDRESS_BITS}, (port - first_port) / ${BLOCK_PORTS}
  return column % 1 == 0 and column >= 0 and column < block_count and row * block_count + column < size
end

local function never_used_block()
  local range = table.concat(ARGV, " ", 3, 6)
  if redis.call("HGET", state, "range") ~= range or redis.call("EXISTS", order) == 0 then
    redis.call("HSET", state, "range", range, "reached", 0)
  end
  for index = tonumber(redis.call("HGET", state, "reached")), size - 1 do
    redis.call("HSET", state, "reached", index + 1)
    local address = (first_address + math.floor(index / block_count)) % 2^${ADDRESS_BITS}
    local block = string.format("%.0f %d", address, first_port + index % block_count * ${BLOCK_PORTS})
    if not redis.call("ZSCORE", order, block) then
      if is_free(block) then return block end
      send_to_back(pool, block)
    end
  end
end

local function longest_unused_block()
  for _ = 1, redis.call("ZCARD", order) do
    local block = redis.call("ZRANGE", order, 0, 0)[1]
    if not in_range(block) then redis.call("ZREM", order, block)
    elseif is_free(block) then return block
    else send_to_back(pool, block) end
  end
end

local function next_ssrc()
  local ssrc, text = tonumber(redis.call("HGET", state, "ssrc") or random_ssrc)
  repeat
    ssrc = ssrc % ${SSRC_COUNT} + 1
    text = string.format("%.0f", ssrc)
  until ssrc ~= reserved_ssrc and redis.call("HEXISTS", holders, pool .. " ssrc " .. text) == 0
  redis.call("HSET", state, "ssrc", text)
  return text
end

local block = never_used_block() or longest_unused_block()
if not block then
  return redis.error_reply("POOL_EXHAUSTED all " .. size .. " subchannels of bearers/" .. pool .. " are leased")
end
local place = block .. " " .. (random_ssrc == 0 and "0" or next_ssrc())
grant(lease, place, record)
return {place, record}
`);

/** Takes lease, place and record for each. Returns "renewed", "restored" or "lost" for each. */
export const RENEW = defineLeaseScript(`${SHARED}
-- A failover can bring back a lease whose release it lost. One that nobody has renewed since gives way.
local function is_stale(lease)
  local renewed_ms = redis.call("ZSCORE", expiries, lease) - ${LEASE_MS}
  return not may_grant and renewed_ms < generation_since_ms
end

local function renew(lease, place, record)
  if redis.call("HGET", places, lease) == place then
    extend(lease)
    return "renewed"
  end
  release(lease)
  local others = holders_of(pool_of(lease), place)
  for _, other in ipairs(others) do
    if not is_stale(other) then return "lost" end
  end
  for _, other in ipairs(others) do release(other) end
  grant(lease, place, record)
  return "restored"
end

local outcomes = {}
for index = 1, #ARGV, 3 do table.insert(outcomes, renew(ARGV[index], ARGV[index + 1], ARGV[index + 2])) end
return outcomes
`);

export const RELEASE = defineLeaseScript(`${SHARED} release(ARGV[1])`);

/** Returns how many leases had lapsed. */
export const RECLAIM = defineLeaseScript(`${SHARED}
if not may_reclaim then return 0 end
local lapsed = redis.call("ZRANGEBYSCORE", expiries, "-inf", string.format("%d", now_ms), "LIMIT", 0, ${MAX_RECLAIMED_AT_ONCE})
for _, lease in ipairs(lapsed) do release(lease) end
return #lapsed
`);

/** Returns, for each lease that still exists, its name, place, record and expiry. */
export const READ = defineLeaseScript(`${SHARED}
local found = {}
for _, lease in ipairs(ARGV) do
  local place = redis.call("HGET", places, lease)
  if place then
    table.insert(found, {lease, place, redis.call("HGET", records, lease), redis.call("ZSCORE", expiries, lease)})
  end
end
return found
`);
