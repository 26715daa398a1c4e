import { Edge } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { recordFormat } from "../../../lib/platform/store/record.js";
import { asBuffer, asList, asNumber, asText } from "../../../lib/platform/store/reply.js";
import { defineScript } from "../../../lib/platform/store/script.js";
import type { Store } from "../../../lib/platform/store/store.js";
import { mediaKeys } from "./keys.js";

const EDGE_FORMAT = recordFormat("edge", 1, Edge);

export interface Beat {
  readonly edgeId: string;
  readonly bootId: string;
  /** The first of this process, which displaces an earlier process with the same ID. */
  readonly first: boolean;
  readonly edge: Edge;
  /** Lets other edges take its sessions although it lives. */
  readonly yielding: boolean;
  readonly lostAfterMs: number;
  /** Bearers that it owns, with their epochs, to write back if Redis forgot them. */
  readonly hold: Readonly<Record<string, number>>;
  readonly want: readonly string[];
  readonly release: readonly string[];
  /** Sessions that it knows to have been taken from it. */
  readonly evicted: readonly string[];
}

export interface EdgeSighting {
  readonly edge: Edge;
  readonly silentMs: number;
  readonly yielding: boolean;
}

export interface ClusterView {
  readonly edges: ReadonlyMap<string, EdgeSighting>;
  readonly owners: ReadonlyMap<string, { readonly edgeId: string; readonly epoch: number }>;
  /** Sessions that other edges have taken from this one. */
  readonly taken: readonly string[];
  /** The time since this edge's heartbeat before this one. */
  readonly ownSilenceMs: number;
}

const BEAT = defineScript(`
local edges, beats, boots, yielding, owners, epochs, taken = unpack(KEYS)
local beat, id = cjson.decode(ARGV[1]), ARGV[3]
local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function silence(edge) return now - (redis.call("HGET", beats, edge) or 0) end

local boot = redis.call("HGET", boots, id)
if boot and boot ~= beat.bootId and not beat.first then
  return redis.error_reply("EDGE_ID_IN_USE another process has started with this edge's instance ID")
end
local ownSilence = silence(id)
redis.call("HSET", boots, id, beat.bootId)
redis.call("HSET", edges, id, ARGV[2])
redis.call("HSET", beats, id, string.format("%d", now))
redis.call(beat.yielding and "SADD" or "SREM", yielding, id)
for _, session in ipairs(beat.evicted) do redis.call("SREM", taken, session) end

for _, bearer in ipairs(beat.release) do
  if redis.call("HGET", owners, bearer) == id then redis.call("HDEL", owners, bearer) end
end
for bearer, epoch in pairs(beat.hold) do
  if redis.call("HSETNX", owners, bearer, id) == 1 then redis.call("HSET", epochs, bearer, epoch) end
end
for _, bearer in ipairs(beat.want) do
  local owner = redis.call("HGET", owners, bearer)
  if not owner or (owner ~= id and silence(owner) >= beat.lostAfterMs) then
    redis.call("HSET", owners, bearer, id)
    redis.call("HINCRBY", epochs, bearer, 1)
  end
end

local edgeRows, ownerRows = {}, {}
for _, edge in ipairs(redis.call("HKEYS", edges)) do
  table.insert(edgeRows, {edge, redis.call("HGET", edges, edge), silence(edge), redis.call("SISMEMBER", yielding, edge)})
end
for _, bearer in ipairs(redis.call("HKEYS", owners)) do
  table.insert(ownerRows, {bearer, redis.call("HGET", owners, bearer), tonumber(redis.call("HGET", epochs, bearer) or 0)})
end
return {edgeRows, ownerRows, redis.call("SMEMBERS", taken), {ownSilence}}
`);

const FORGET = defineScript(`
local edges, beats, boots, yielding, owners, sessions = unpack(KEYS)
local id = ARGV[1]
if redis.call("EXISTS", sessions) == 1 then return 0 end
for _, hash in ipairs({edges, beats, boots}) do redis.call("HDEL", hash, id) end
redis.call("SREM", yielding, id)
for _, bearer in ipairs(redis.call("HKEYS", owners)) do
  if redis.call("HGET", owners, bearer) == id then redis.call("HDEL", owners, bearer) end
end
return 1
`);

/** Writes this edge's record, settles who owns which bearer, and reads the cluster, all at one instant. */
export async function sendBeat(store: Store, { edge, ...beat }: Beat): Promise<ClusterView> {
  const keys = mediaKeys(store);
  const reply = await store.run(
    BEAT,
    [
      keys.edges,
      keys.beats,
      keys.boots,
      keys.yielding,
      keys.owners,
      keys.epochs,
      keys.takenFrom(beat.edgeId),
    ],
    [JSON.stringify(beat), EDGE_FORMAT.encode(edge), beat.edgeId],
  );
  const [edges = [], owners = [], taken = [], [ownSilenceMs = null] = []] = asList(reply).map(asList);
  return {
    edges: new Map(
      edges.map(asList).map(([id = null, record = null, silentMs = null, yielding]) => [
        asText(id),
        {
          edge: EDGE_FORMAT.decode(asBuffer(record)),
          silentMs: asNumber(silentMs),
          yielding: yielding === 1,
        },
      ]),
    ),
    owners: new Map(
      owners
        .map(asList)
        .map(([bearer = null, edgeId = null, epoch = null]) => [
          asText(bearer),
          { edgeId: asText(edgeId), epoch: asNumber(epoch) },
        ]),
    ),
    taken: taken.map(asText),
    ownSilenceMs: asNumber(ownSilenceMs),
  };
}

/** Removes an edge from the cluster, unless sessions are still stored under it. Returns whether it did. */
export async function forgetEdge(store: Store, edgeId: string): Promise<boolean> {
  const keys = mediaKeys(store);
  const touched = [keys.edges, keys.beats, keys.boots, keys.yielding, keys.owners, keys.sessionsOf(edgeId)];
  return (await store.run(FORGET, touched, [edgeId])) === 1;
}
