// All that Redis and JetStream hold, as JSON. Values are text, with other octets written %xx.

import { connect, headers, type StreamConfig } from "nats";
import { asBuffer, asList, asNumber, asText } from "../../lib/platform/store/reply.js";
import type { Cluster } from "../../tools/lab/cluster/cluster.js";
import { ask } from "../../tools/lab/cluster/infrastructure.js";
import type { SettingsTree } from "../../tools/lab/cluster/settings-tree.js";

export interface RedisKey {
  readonly type: "string" | "hash" | "set" | "zset";
  readonly ttlMs?: number;
  /** By field or member. A string's one field is "", as is the value of a set's member. */
  readonly entries: Record<string, string>;
}

export interface Stream {
  readonly config: StreamConfig;
  readonly messages: { subject: string; operation?: string; data: string }[];
}

export interface Contents {
  readonly redis: Record<string, RedisKey>;
  readonly jetStream: Stream[];
}

export interface Dump extends Contents {
  readonly time: string;
  /** With throwaway secrets. */
  readonly settings: SettingsTree;
  /** Throwaway too. In hex, with each one's SRTCP high-water mark. */
  readonly keys: { keyId: number; csId: number; key: string; rand: string; mark: number }[];
  /** What the API of the release that made the dump said, by service. */
  readonly answers: Record<string, object>;
}

const READS = {
  string: (key: string) => ["MGET", key],
  hash: (key: string) => ["HGETALL", key],
  set: (key: string) => ["SMEMBERS", key],
  zset: (key: string) => ["ZRANGE", key, 0, -1, "WITHSCORES"],
};

const WRITES = {
  string: (key: string, _: Buffer, value: Buffer) => ["SET", key, value],
  hash: (key: string, field: Buffer, value: Buffer) => ["HSET", key, field, value],
  set: (key: string, member: Buffer) => ["SADD", key, member],
  zset: (key: string, member: Buffer, score: Buffer) => ["ZADD", key, score, member],
};

export function toText(bytes: Uint8Array): string {
  return Buffer.from(bytes)
    .toString("latin1")
    .replace(/[^ -~]|[%"\\]/g, (octet) => `%${Buffer.from(octet, "latin1").toString("hex")}`);
}

export function toBytes(text: string): Buffer {
  const octetOf = (_: string, hex: string) => Buffer.from(hex, "hex").toString("latin1");
  return Buffer.from(text.replace(/%(..)/g, octetOf), "latin1");
}

function serversOf({ redis: [redis], nats: [nats] }: Cluster) {
  if (!redis || !nats) throw new Error("the cluster has not started");
  return { redis, nats };
}

/** No service may be writing. */
export async function readContents(cluster: Cluster): Promise<Contents> {
  const servers = serversOf(cluster);
  const contents: Contents = { redis: {}, jetStream: [] };
  for (const key of asList(await ask(servers.redis, ["KEYS", "*"]))
    .map(asText)
    .sort()) {
    const type = asText(await ask(servers.redis, ["TYPE", key])) as RedisKey["type"] | "none";
    if (type === "none") continue;
    const ttlMs = asNumber(await ask(servers.redis, ["PTTL", key]));
    const items = asList(await ask(servers.redis, READS[type](key))).map((item) => toText(asBuffer(item)));
    const pairs = items.flatMap((item, at) => {
      if (type === "string") return [["", item]];
      if (type === "set") return [[item, ""]];
      return at % 2 === 0 ? [[item, items[at + 1]]] : [];
    });
    contents.redis[key] = { type, ...(ttlMs > 0 && { ttlMs }), entries: Object.fromEntries(pairs.sort()) };
  }

  const nats = await connect({ servers: servers.nats.address });
  try {
    const { streams } = await nats.jetstreamManager();
    for await (const { config } of streams.list()) {
      const { state } = await streams.info(config.name, { deleted_details: true });
      const messages: Stream["messages"] = [];
      for (let seq = state.first_seq; state.messages > 0 && seq <= state.last_seq; seq++) {
        if (state.deleted?.includes(seq)) continue;
        const { subject, header, data } = await streams.getMessage(config.name, { seq });
        const operation = header.get("KV-Operation");
        messages.push({ subject, ...(operation && { operation }), data: toText(data) });
      }
      contents.jetStream.push({ config, messages });
    }
  } finally {
    await nats.close();
  }
  return contents;
}

/** Into a cluster in which no service has run. */
export async function writeContents(cluster: Cluster, { redis, jetStream }: Contents): Promise<void> {
  const servers = serversOf(cluster);
  await ask(servers.redis, ["FLUSHALL"]);
  for (const [key, { type, ttlMs, entries }] of Object.entries(redis)) {
    for (const [field, value] of Object.entries(entries))
      await ask(servers.redis, WRITES[type](key, toBytes(field), toBytes(value)));
    if (ttlMs) await ask(servers.redis, ["PEXPIRE", key, ttlMs]);
  }

  const nats = await connect({ servers: servers.nats.address });
  try {
    const { streams } = await nats.jetstreamManager();
    for (const { config, messages } of jetStream) {
      await streams.add(config);
      for (const { subject, operation, data } of messages) {
        const header = headers();
        if (operation) header.set("KV-Operation", operation);
        await nats.jetstream().publish(subject, toBytes(data), { headers: header });
      }
    }
  } finally {
    await nats.close();
  }
}
