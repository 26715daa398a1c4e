import { closeSync, openSync, readSync } from "node:fs";
import { MbmsError, messageOf } from "../../protocol/errors.js";

const MAX_BYTES = 4 << 20;

/** Reads a file that a person wrote: UTF-8 or UTF-16, with or without a byte-order mark, any line ends. */
export function readTextFile(path: string): string {
  return decodeText(readBounded(path), path);
}

/** The same for octets that came another way. `path` starts the error. */
export function decodeText(bytes: Buffer, path: string): string {
  const encoding = detectEncoding(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, "\n");
  } catch {
    const before = new TextDecoder(encoding).decode(bytes).split("\ufffd")[0] ?? "";
    const line = before.split("\n").length;
    throw new MbmsError("FILE_MALFORMED", `${path}:${line}: not valid ${encoding.toUpperCase()} text`);
  }
}

/** YAML 1.2 §5.2: without a mark, the first character is ASCII, so a zero octet gives UTF-16 away. */
function detectEncoding([first, second]: Buffer): string {
  if ((first === 0xfe && second === 0xff) || first === 0) return "utf-16be";
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  return "utf-8";
}

/** Reads to the end without asking for the size, which a pipe does not have. */
function readBounded(path: string): Buffer {
  const buffer = Buffer.allocUnsafe(MAX_BYTES + 1);
  let length = 0;
  try {
    const file = openSync(path, "r");
    try {
      for (let count = 1; count > 0 && length <= MAX_BYTES; length += count) {
        count = readSync(file, buffer, length, buffer.length - length, null);
      }
    } finally {
      closeSync(file);
    }
  } catch (error) {
    throw new MbmsError("FILE_UNAVAILABLE", `cannot read ${path}: ${messageOf(error).split(",")[0]}`);
  }
  if (length > MAX_BYTES) throw new MbmsError("FILE_TOO_LARGE", `${path} is larger than 4 MiB`);
  return buffer.subarray(0, length);
}
