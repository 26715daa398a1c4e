import { createReadStream } from "node:fs";
import { decodeText } from "../../lib/platform/config/text-file.js";
import { MbmsError, messageOf } from "../../lib/protocol/errors.js";
import { formatBytes } from "./output.js";

const MAX_TEXT_OCTETS = 16 * 2 ** 20;

/** Reads a file that the user named, or standard input for `-`. */
export async function readInput(path: string, maxOctets: number): Promise<Buffer> {
  const name = inputName(path);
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

/** The same as text, in whichever encoding and line ends an editor or a shell gave it. */
export async function readInputText(path: string): Promise<string> {
  return decodeText(await readInput(path, MAX_TEXT_OCTETS), inputName(path));
}

export function inputName(path: string): string {
  return path === "-" ? "standard input" : path;
}
