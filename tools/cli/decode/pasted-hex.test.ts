import fc from "fast-check";
import { expect, test } from "vitest";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { hex, vector } from "../../../test/wire/vectors.js";
import { parseHexArguments, parsePastedHex } from "./pasted-hex.js";

const idle = vector("mcpt-floor-idle");
const octets = idle.toString("hex").match(/../g) ?? [];

test.each([
  ["upper case with a prefix", `0X${octets.join("").toUpperCase()}`],
  ["colons", octets.join(":")],
  ["dashes, a byte-order mark and CRLF", `\ufeff${octets.join("-")}\r\n`],
  ["no-break spaces", octets.join("\u00a0")],
  ["a C array", `{ ${[...idle].map((octet) => `0x${octet.toString(16)}`).join(", ")} };`],
  ["escapes", `b'\\x${octets.join("\\x")}'`],
  ["a Buffer as Node prints it", `<Buffer ${octets.join(" ")}>`],
  ["wrapped lines", "85cc0004556677884d43\n50540802002b0d028000"],
  [
    "Wireshark",
    "0000   85 cc 00 04 55 66 77 88 4d 43 50 54 08 02 00 2b   ....Ufw.MCPT...+\n0010   0d 02 80 00                                       abcd",
  ],
  [
    "xxd",
    "00000000: 85cc 0004 5566 7788 4d43 5054 0802 002b  ....Ufw.MCPT...+\n00000010: 0d02 8000                                ....",
  ],
  [
    "hexdump -C",
    "00000000  85 cc 00 04 55 66 77 88  4d 43 50 54 08 02 00 2b  |....Ufw.MCPT...+|\n00000010  0d 02 80 00                                       |....|\n00000014",
  ],
  [
    "tcpdump -X",
    "\t0x0000:  85cc 0004 5566 7788 4d43 5054 0802 002b  ....Ufw.MCPT...+\n\t0x0010:  0d02 8000                                ....",
  ],
])("reads %s", (_, text) => {
  expect(parsePastedHex(text)).toEqual([idle]);
});

test("arguments and lines are datagrams, unless the shell has cut one up", () => {
  const whole = octets.join("");
  expect(parseHexArguments([whole, "ff"])).toEqual([idle, hex("ff")]);
  expect(parseHexArguments([`${whole}\n${whole}`])).toEqual([idle, idle]);
  expect(parseHexArguments(octets)).toEqual([idle]);
});

test("names what is not hex", () => {
  expect(() => parsePastedHex("85cc zz")).toThrow('"zz" is not hex');
  expect(() => parsePastedHex("85cc0")).toThrow("odd number");
});

test("arbitrary text either parses or raises MbmsError", () => {
  fc.assert(
    fc.property(
      fc.string({ unit: fc.constantFrom("0000", "8", "c", " ", ":", "\n", "0x", "\\x", "|", "g") }),
      (text) => {
        try {
          parsePastedHex(text);
        } catch (error) {
          expect(error).toBeInstanceOf(MbmsError);
        }
      },
    ),
  );
});
