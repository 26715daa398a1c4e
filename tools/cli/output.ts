export type Cell = string | number | bigint;

/** Control characters, line separators, and the marks that reorder text on the screen. */
const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const WIDE =
  /[\p{Script=Han}\p{Script=Hiragana}\p{Script=Katakana}\p{Script=Hangul}\p{Emoji_Presentation}]/gu;
const QUANTITY = /^(-|-?\d[\d,]*(\.\d+)?( ?(%|[kMGT]?(B|bit\/s)|ms|s|min|h|d))?)?$/;

/** Text from users or the network, with whatever a terminal would obey spelled out instead. */
export function safeText(text: string): string {
  return text.replace(UNSAFE, escapeCharacter);
}

/** Aligned columns. Those that hold only quantities are aligned to the right. */
export function formatTable(headings: readonly string[], rows: readonly (readonly Cell[])[]): string {
  const lines = [headings, ...rows].map((row) =>
    headings.map((_, column) => safeText(String(row[column] ?? ""))),
  );
  const columns = headings.map((_, column) => {
    const cells = lines.map((line) => line[column] ?? "");
    const values = cells.slice(1);
    return {
      width: cells.reduce((widest, cell) => Math.max(widest, displayWidth(cell)), 0),
      isQuantity: values.some((cell) => /\d/.test(cell)) && values.every((cell) => QUANTITY.test(cell)),
    };
  });
  const align = (line: readonly string[]): string[] =>
    columns.map(({ width, isQuantity }, column) => {
      const cell = line[column] ?? "";
      const padding = " ".repeat(width - displayWidth(cell));
      return isQuantity ? padding + cell : cell + padding;
    });
  return lines.map((line) => align(line).join("  ").trimEnd()).join("\n");
}

/** One labelled value a line. Pairs without a value are left out. */
export function formatFields(pairs: readonly (readonly [string, Cell | undefined])[], indent = ""): string {
  const shown = pairs.filter(([, value]) => value !== undefined && value !== "");
  const width = shown.reduce((widest, [label]) => Math.max(widest, label.length), 0);
  return shown.map(([label, value]) => indent + safeText(`${label.padEnd(width)}  ${value}`)).join("\n");
}

/** JSON that is safe on a terminal, with bytes in hex. An `indent` of 0 gives one line. */
export function formatJson(value: unknown, indent = 2): string {
  function replace(this: Record<string, unknown>, key: string, converted: unknown): unknown {
    const original = this[key];
    if (original instanceof Uint8Array) return Buffer.from(original).toString("hex");
    if (typeof original !== "bigint") return converted;
    return Number.isSafeInteger(Number(original)) ? Number(original) : String(original);
  }
  const json = JSON.stringify(value, replace, indent);
  return json.replace(UNSAFE, (character) => (character === "\n" ? character : escapeCharacter(character)));
}

/** Writes a result to standard output. Pass others' text through `safeText` or a formatter first. */
export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

export function printJson(value: unknown): void {
  print(formatJson(value));
}

/** Writes progress or a remark to standard error. */
export function note(text: string): void {
  process.stderr.write(`${text}\n`);
}

export function formatBytes(bytes: number | bigint): string {
  return withPrefix(Number(bytes), "B");
}

export function formatBitrate(bitrateBps: number | bigint): string {
  return withPrefix(Number(bitrateBps), "bit/s");
}

export function formatDuration(ms: number): string {
  if (ms < 999.5) return `${Math.round(ms)} ms`;
  if (ms < 120_000) return `${Number((ms / 1000).toFixed(ms < 10_000 ? 1 : 0))} s`;
  if (ms < 7_200_000) return `${Math.round(ms / 60_000)} min`;
  return ms < 172_800_000 ? `${Math.round(ms / 3_600_000)} h` : `${Math.round(ms / 86_400_000)} d`;
}

export function formatPercent(fraction: number): string {
  return Number.isFinite(fraction) ? `${Math.round(100 * fraction)}%` : "-";
}

export function formatBar(fraction: number, width = 20): string {
  const filled = fraction > 0 ? Math.min(width, Math.max(1, Math.round(fraction * width))) : 0;
  return "█".repeat(filled) + "░".repeat(width - filled);
}

function withPrefix(value: number, unit: string): string {
  const prefixes = ["", "k", "M", "G", "T"];
  let scaled = value;
  let power = 0;
  for (; Math.abs(scaled) >= 999.5 && power < prefixes.length - 1; power++) scaled /= 1000;
  return `${power === 0 ? Math.round(scaled) : Number(scaled.toPrecision(3))} ${prefixes[power]}${unit}`;
}

function escapeCharacter(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
}

function displayWidth(text: string): number {
  return [...text.replace(/\p{M}/gu, "")].length + (text.match(WIDE)?.length ?? 0);
}
