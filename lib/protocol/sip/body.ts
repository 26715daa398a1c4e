import { createHash } from "node:crypto";
import { MbmsError } from "../errors.js";
import { formatHeaders, header, type Parameters, parseHeaders, parseParameterized } from "./headers.js";
import { type Entity, findBody } from "./message.js";

const MAX_PARTS = 32;
const MAX_DEPTH = 3;

/** One body that is not multipart, with any transfer encoding undone. */
export interface BodyPart {
  /** The media type in lower case. */
  readonly type: string;
  readonly parameters: Parameters;
  readonly body: Buffer;
}

/** The bodies of a message in order, whether it has none, one, or nested multiparts (RFC 5621). */
export function bodyParts(entity: Entity, depth = 0): BodyPart[] {
  if (entity.body.length === 0) return [];
  const coding = header(entity, "Content-Encoding")?.toLowerCase() ?? "identity";
  if (coding !== "identity") {
    throw new MbmsError(
      "BODY_UNSUPPORTED",
      `Content-Encoding ${JSON.stringify(coding.slice(0, 20))} is not supported`,
    );
  }
  const { value, parameters } = parseParameterized(header(entity, "Content-Type") ?? "text/plain");
  const type = value.toLowerCase().replace(/\s/g, "");
  if (!type.startsWith("multipart/")) {
    const isBase64 = header(entity, "Content-Transfer-Encoding")?.toLowerCase() === "base64";
    return [
      {
        type,
        parameters,
        body: isBase64 ? Buffer.from(entity.body.toString("latin1"), "base64") : entity.body,
      },
    ];
  }
  if (depth >= MAX_DEPTH) {
    throw new MbmsError("BODY_TOO_LARGE", `multipart bodies nest more than ${MAX_DEPTH} deep`);
  }
  const parts = splitMultipart(entity.body, parameters.get("boundary") ?? "").flatMap((part) =>
    bodyParts(readPart(part), depth + 1),
  );
  if (parts.length > MAX_PARTS) throw tooManyParts();
  return parts;
}

/** Joins parts into one `multipart/mixed` body (RFC 2046 §5.1). */
export function formatMultipart(parts: readonly Entity[]): Entity {
  // No text can be made to contain its own hash, so no part can hold the boundary.
  const hash = parts.reduce((sum, part) => sum.update(part.body), createHash("sha256"));
  const boundary = hash.digest("hex").slice(0, 24);
  const chunks = parts.flatMap((part) => [
    Buffer.from(`--${boundary}\r\n${formatHeaders(part.headers)}\r\n`),
    part.body,
    Buffer.from("\r\n"),
  ]);
  return {
    headers: [["Content-Type", `multipart/mixed;boundary=${boundary}`]],
    body: Buffer.concat([...chunks, Buffer.from(`--${boundary}--\r\n`)]),
  };
}

function splitMultipart(body: Buffer, boundary: string): Buffer[] {
  if (boundary === "" || boundary.length > 200) {
    throw new MbmsError("BODY_MALFORMED", "the multipart body needs a boundary of 1 to 200 characters");
  }
  const escaped = Buffer.from(boundary).toString("latin1").replace(/[^\w]/g, "\\$&");
  // Latin-1 keeps offsets equal to octets, so binary parts survive.
  const delimiters = body
    .toString("latin1")
    .matchAll(new RegExp(`(^|\\r?\\n)--${escaped}(?:(--)|[ \\t]*(\\r?\\n))`, "g"));
  const parts: Buffer[] = [];
  let start: number | undefined;
  let lineEnd = "\r\n";
  for (const { 0: delimiter, 1: before, 2: closing, 3: after = "", index } of delimiters) {
    // Where lines end in LF alone, a CR before the delimiter is the part's last octet.
    const end = lineEnd === "\n" && before === "\r\n" ? index + 1 : index;
    if (start !== undefined) parts.push(body.subarray(start, end));
    if (closing !== undefined) return parts;
    if (parts.length >= MAX_PARTS) throw tooManyParts();
    start = index + delimiter.length;
    lineEnd = after;
  }
  const problem = start === undefined ? "never uses its boundary" : "has no closing boundary";
  throw new MbmsError("BODY_MALFORMED", `the multipart body ${problem}`);
}

function readPart(part: Buffer): Entity {
  const emptyHead = /^\r?\n/.exec(part.toString("latin1", 0, 2))?.[0].length;
  const bodyStart = emptyHead ?? findBody(part) ?? part.length;
  const lines = part.toString("utf8", 0, bodyStart).split(/\r?\n/);
  const { headers, fault } = parseHeaders(lines.filter((line) => line !== ""));
  if (fault) throw fault;
  return { headers, body: part.subarray(bodyStart) };
}

function tooManyParts(): MbmsError {
  return new MbmsError("BODY_TOO_LARGE", `the body has more than ${MAX_PARTS} parts`);
}
