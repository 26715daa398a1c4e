import { z } from "zod";
import { MbmsError } from "../../protocol/errors.js";
import { childSchema, coerce, keysOf, type Path, pathOfThrow, type Schema } from "./schema-walk.js";

export interface Mistake {
  readonly path: Path;
  readonly message: string;
}

const WANTED: Readonly<Record<string, string>> = {
  string: "one value, not a list or a mapping",
  number: "a number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list",
  object: "a mapping of keys to values",
  record: "a mapping of keys to values",
};

/** Coerces and parses. Messages do not show the value, unless a field's own parser chooses to. */
export function check<S extends z.ZodType>(
  schema: S,
  written: unknown,
): { value: z.output<S> } | { mistakes: Mistake[] } {
  let value = written;
  try {
    value = coerce(schema, written);
    const result = schema.safeParse(value, { error: plainMessage });
    if (result.success) return { value: result.data };
    return { mistakes: result.error.issues.flatMap((issue) => mistakesOf(issue, schema)) };
  } catch (error) {
    if (!(error instanceof MbmsError)) throw error;
    return { mistakes: [{ path: pathOfThrow(schema, value), message: error.message }] };
  }
}

function plainMessage(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code !== "invalid_type") return undefined;
  return issue.input === undefined ? "is required" : `want ${WANTED[issue.expected] ?? issue.expected}`;
}

function mistakesOf(issue: z.core.$ZodIssue, root: Schema): Mistake[] {
  if (issue.code !== "unrecognized_keys") return [issue];
  const parent = issue.path.reduce<Schema | undefined>((at, key) => at && childSchema(at, key), root);
  const known = Object.keys((parent && keysOf(parent)) ?? {});
  return issue.keys.map((key) => ({ path: [...issue.path, key], message: `unknown key${hint(key, known)}` }));
}

/** Names the known word that shares the longest start and end with a misspelt one, if that is most of it. */
export function hint(word: string, known: readonly string[]): string {
  const letters = (text: string) => [...text.toLowerCase().replace(/^mcxcast|[_-]/g, "")];
  const common = (a: string[], b: string[]) => [...a, ""].findIndex((letter, index) => letter !== b[index]);
  const scored = known.map((candidate) => {
    const [a, b] = [letters(word), letters(candidate)];
    return {
      candidate,
      share: (common(a, b) + common(a.toReversed(), b.toReversed())) / Math.max(a.length, b.length),
    };
  });
  const [best] = scored.sort((a, b) => b.share - a.share);
  return best && best.share >= 0.5 ? `; did you mean ${best.candidate}?` : "";
}

/** `bearer.bearers[0].tmgi`. */
export function formatPath(path: Path): string {
  const step = (key: PropertyKey) => {
    if (typeof key === "number") return `[${key}]`;
    return /^[\w-]+$/.test(String(key)) ? `.${String(key)}` : `.${JSON.stringify(String(key))}`;
  };
  return path.map(step).join("").replace(/^\./, "");
}
