import { MbmsError } from "../errors.js";

const MAX_MEDIA = 64;

/** `a=name:value`. A flag has the empty value. */
export type Attribute = readonly [name: string, value: string];

/** A `c=` line. */
export interface Connection {
  readonly family: 4 | 6;
  /** An address or a name. */
  readonly host: string;
  readonly ttl?: number | undefined;
}

/** An `m=` line and what follows it. */
export interface MediaDescription {
  readonly kind: string;
  readonly port: number;
  readonly protocol: string;
  readonly formats: readonly string[];
  readonly connection?: Connection | undefined;
  readonly attributes: readonly Attribute[];
}

/** The parts of an SDP description (RFC 8866) that announcements use. */
export interface SessionDescription {
  /** The value of `o=`. */
  readonly origin: string;
  readonly connection?: Connection | undefined;
  readonly attributes: readonly Attribute[];
  readonly media: readonly MediaDescription[];
}

export function parseSdp(text: string): SessionDescription {
  const lines = text
    .split("\n")
    .map((line) => line.trim())
    .filter((line) => line !== "");
  if (lines[0] !== "v=0") throw new MbmsError("SDP_MALFORMED", "SDP does not start with v=0");
  const session: string[] = [];
  const blocks: string[][] = [];
  for (const line of lines) {
    if (!/^[a-z]=/.test(line)) throw malformed(line);
    if (line.startsWith("m=")) blocks.push([]);
    (blocks.at(-1) ?? session).push(line);
  }
  if (blocks.length > MAX_MEDIA)
    throw new MbmsError("SDP_TOO_LARGE", `SDP has more than ${MAX_MEDIA} media lines`);
  return { origin: valuesOf(session, "o")[0] ?? "", ...parseBlock(session), media: blocks.map(parseMedia) };
}

export function formatSdp(session: SessionDescription): string {
  const lines = [
    "v=0",
    `o=${session.origin}`,
    "s=-",
    ...formatConnection(session.connection),
    "t=0 0",
    ...session.attributes.map(formatAttribute),
    ...session.media.flatMap(({ kind, port, protocol, formats, connection, attributes }) => [
      `m=${kind} ${port} ${protocol} ${formats.join(" ")}`,
      ...formatConnection(connection),
      ...attributes.map(formatAttribute),
    ]),
  ];
  if (lines.some((line) => /[\r\n\0]/.test(line)))
    throw new MbmsError("SDP_INVALID", "an SDP value holds a line break");
  return lines.map((line) => `${line}\r\n`).join("");
}

/** The values of the attributes of that name, in either case. */
export function attributeValues(attributes: readonly Attribute[], name: string): string[] {
  return attributes.filter(([other]) => other.toLowerCase() === name.toLowerCase()).map(([, value]) => value);
}

function parseMedia(lines: string[]): MediaDescription {
  const [line = ""] = lines;
  const [kind = "", ports = "", protocol, ...formats] = line.slice(2).trim().split(/\s+/);
  const port = Number(/^(\d{1,5})(\/\d+)?$/.exec(ports)?.[1]);
  if (protocol === undefined || !(port <= 65535)) throw malformed(line);
  return { kind, port, protocol, formats, ...parseBlock(lines) };
}

function parseBlock(lines: string[]): Pick<MediaDescription, "connection" | "attributes"> {
  const attributes = valuesOf(lines, "a").map((value): Attribute => {
    const [name = "", ...rest] = value.split(":");
    return [name.trim(), rest.join(":").trim()];
  });
  const [text] = valuesOf(lines, "c");
  if (text === undefined) return { attributes };
  const [, version, host, ttl] = /^IN\s+IP([46])\s+([^\s/]+)(?:\/(\d+))?(?:\/\d+)?$/i.exec(text) ?? [];
  if (host === undefined) throw malformed(`c=${text}`);
  const family = version === "4" ? 4 : 6;
  return { attributes, connection: { family, host, ttl: family === 4 && ttl ? Number(ttl) : undefined } };
}

function valuesOf(lines: string[], type: string): string[] {
  return lines.filter((line) => line.startsWith(type)).map((line) => line.slice(2).trim());
}

function formatConnection(connection: Connection | undefined): string[] {
  if (!connection) return [];
  return [
    `c=IN IP${connection.family} ${connection.host}${connection.ttl === undefined ? "" : `/${connection.ttl}`}`,
  ];
}

function formatAttribute([name, value]: Attribute): string {
  return value === "" ? `a=${name}` : `a=${name}:${value}`;
}

/** Names the line by its start alone: the rest could be a key message. */
function malformed(line: string): MbmsError {
  return new MbmsError("SDP_MALFORMED", `SDP line ${JSON.stringify(line.slice(0, 40))} cannot be read`);
}
