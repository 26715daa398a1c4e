import fc from "fast-check";
import { expect, test } from "vitest";
import {
  formatBar,
  formatBitrate,
  formatBytes,
  formatDuration,
  formatJson,
  formatTable,
  safeText,
} from "./output.js";

test("spells out what a terminal would obey, and keeps other text", () => {
  expect(safeText("a\x1b[2J\n\u009b\u202eé消")).toBe("a\\u001b[2J\\u000a\\u009b\\u202eé消");
});

test("aligns text to the left, quantities to the right, and wide characters by their width", () => {
  expect(
    formatTable(
      ["NAME", "RATE"],
      [
        ["消防", "2 Mbit/s"],
        ["e\u0301\r", "-"],
      ],
    ).split("\n"),
  ).toEqual(["NAME         RATE", "消防     2 Mbit/s", "e\u0301\\u000d         -"]);
});

test("JSON keeps any text and every digit", () => {
  expect(formatJson([1n, 2n ** 60n, Buffer.of(1, 255)], 0)).toBe('[1,"1152921504606846976","01ff"]');
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom("\n", "\x1b", "\x9b", "\u202e", "\\", "😀") }), (text) => {
      expect(JSON.parse(formatJson({ text }))).toEqual({ text });
      expect(safeText(formatJson(text))).toBe(formatJson(text));
    }),
  );
});

test("rounds quantities without crossing into the next unit", () => {
  expect([
    formatBytes(999),
    formatBytes(999_999n),
    formatBitrate(2_345_000),
    formatDuration(1500),
    formatDuration(180_000),
  ]).toEqual(["999 B", "1 MB", "2.35 Mbit/s", "1.5 s", "3 min"]);
  expect([0, 0.01, 2, Number.NaN].map((fraction) => formatBar(fraction, 2))).toEqual([
    "░░",
    "█░",
    "██",
    "░░",
  ]);
});
