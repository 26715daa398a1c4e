import { MbmsError } from "../../../lib/protocol/errors.js";
import { isIpPacket } from "../../../lib/protocol/ip/index.js";
import { isRtcp } from "../../../lib/protocol/rtp/index.js";

/** A line of Wireshark, xxd, hexdump -C, od or tcpdump -X: an offset, octets, and perhaps the same as text. */
const DUMP_LINE = /^(?:0x)?([0-9a-f]{4,8})(?::\s*|\s+|$)(.*)$/i;
const LONGEST_GROUP_OCTETS = 8;

/**
 * Reads command-line arguments as datagrams, one each. Arguments that are all too short for that are one
 * datagram, which the shell has cut at its spaces.
 */
export function parseHexArguments(texts: readonly string[]): Buffer[] {
  const datagrams = texts.flatMap(parsePastedHex);
  const isCut = datagrams.length > 1 && datagrams.every((part) => part.length <= LONGEST_GROUP_OCTETS);
  return isCut ? [Buffer.concat(datagrams)] : datagrams;
}

/** Reads hex as tools print it: plain, separated, as an array, escaped, wrapped, or as a dump with offsets. */
export function parsePastedHex(text: string): Buffer[] {
  const lines = text
    .split(/[\r\n]+/)
    .map((line) => line.trim())
    .filter(Boolean);
  const isDump = /^(?:0x)?0{4,8}(:|\s+[0-9a-f]{2}\s)/i.test(lines[0] ?? "");
  const datagrams: Buffer[][] = [];
  for (const line of lines) {
    const [, offset, rest] = (isDump && DUMP_LINE.exec(line)) || [];
    const bytes = parseOctets(rest === undefined ? line : withoutTextColumn(rest));
    const isStart = offset === undefined ? isRtcp(bytes) || isIpPacket(bytes) : /^0+$/.test(offset);
    if (isStart || datagrams.length === 0) datagrams.push([]);
    datagrams.at(-1)?.push(bytes);
  }
  return datagrams.map((parts) => Buffer.concat(parts)).filter((datagram) => datagram.length > 0);
}

/** The text column can look like hex, so it is known by its place: after 16 octets, or after a wide gap. */
function withoutTextColumn(line: string): string {
  let digits = "";
  for (const [, gap = "", group = ""] of line.matchAll(/(\s*)(\S+)/g)) {
    const isMiddleGap = digits.length === 16 && gap.length === 2;
    if (digits.length >= 32 || (gap.length > 1 && !isMiddleGap) || group.startsWith("|")) break;
    digits += group;
  }
  return digits;
}

function parseOctets(line: string): Buffer {
  const groups = line.replace(/^<Buffer|^b(?=['"])/, "").split(/(?:[\s,:;|'"`[\]{}<>\p{Cf}-]|(?=\\x))+/u);
  const digits = groups.map((group) => {
    const [, prefix, hex] = /^(0x|\\x)?([0-9a-f]*)$/i.exec(group) ?? [];
    if (hex === undefined)
      throw new MbmsError("HEX_MALFORMED", `${JSON.stringify(group.slice(0, 40))} is not hex`);
    if (prefix && hex.length === 1) return `0${hex}`;
    if (hex.length % 2 === 0) return hex;
    throw new MbmsError(
      "HEX_MALFORMED",
      `${JSON.stringify(group.slice(0, 40))} has an odd number of hex digits`,
    );
  });
  return Buffer.from(digits.join(""), "hex");
}
