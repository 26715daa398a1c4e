/** A Redis reply in RESP2. Strings stay bytes; Lua's `false` and a missing key are null. */
export type Reply = Buffer | number | null | Reply[];

export function asBuffer(reply: Reply | undefined): Buffer {
  if (!Buffer.isBuffer(reply)) throw unexpected(reply, "a string");
  return reply;
}

export function asText(reply: Reply | undefined): string {
  return asBuffer(reply).toString();
}

/** An integer, or a number that Redis holds as text, such as a score. */
export function asNumber(reply: Reply | undefined): number {
  const value = Buffer.isBuffer(reply) ? Number(reply.toString()) : reply;
  if (typeof value !== "number" || Number.isNaN(value)) throw unexpected(reply, "a number");
  return value;
}

export function asList(reply: Reply | undefined): Reply[] {
  if (!Array.isArray(reply)) throw unexpected(reply, "a list");
  return reply;
}

/** A list of alternating names and values, as HGETALL gives. */
export function asMap(reply: Reply | undefined): Map<string, Buffer> {
  const list = asList(reply);
  const map = new Map<string, Buffer>();
  for (let index = 0; index < list.length; index += 2)
    map.set(asText(list[index]), asBuffer(list[index + 1]));
  return map;
}

function unexpected(reply: Reply | undefined, wanted: string): Error {
  return new TypeError(`Redis answered ${reply === null ? "nil" : typeof reply}, want ${wanted}`);
}
