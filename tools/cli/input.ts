import { createReadStream } from "node:fs";
import { MbmsError, messageOf } from "../../lib/protocol/errors.js";
import { formatBytes } from "./output.js";

const MAX_TEXT_OCTETS = 16 * 2 ** 20;

/** Reads a file that the user named, or standard input for `-`. */
export async function readInput(path: string, maxOctets: number): Promise<Buffer> {
  const name = path === "-" ? "standard input" : path;
  const chunks: Buffer[] = [];
  let octets = 0;
  try {
    for await (const chunk of (path === "-"
      ? process.stdin
      : createReadStream(path)) as AsyncIterable<Buffer>) {
      octets += chunk.length;
      if (octets > maxOctets) break;
      chunks.push(chunk);
    }
  } catch (error) {
    throw new MbmsError("FILE_UNAVAILABLE", `cannot read ${name}: ${messageOf(error)}`, { cause: error });
  }
  if (octets > maxOctets)
    throw new MbmsError("FILE_TOO_LARGE", `${name} has more than ${formatBytes(maxOctets)}`);
  return Buffer.concat(chunks);
}

export async function readInputText(path: string): Promise<string> {
  const bytes = await readInput(path, MAX_TEXT_OCTETS);
  return new TextDecoder(bytes[0] === 0xff ? "utf-16le" : bytes[0] === 0xfe ? "utf-16be" : "utf-8").decode(
    bytes,
  );
}
