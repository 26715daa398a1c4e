// Looks inside zod schemas: what a key expects decides how its text is read.
import { z } from "zod";

export type Schema = z.core.$ZodType;
export type Path = readonly PropertyKey[];

/** The schema inside one wrapper, such as a default or a transform. */
export function innerSchema(schema: Schema): Schema | undefined {
  if (schema instanceof z.ZodPipe) return schema.in instanceof z.ZodTransform ? schema.out : schema.in;
  if (schema instanceof z.ZodLazy) return schema.unwrap();
  const { def } = schema._zod;
  return "innerType" in def ? (def.innerType as Schema) : undefined;
}

/** The schema that the input meets first. */
export function inputSchema(schema: Schema): Schema {
  const inner = innerSchema(schema);
  return inner ? inputSchema(inner) : schema;
}

/** The keys of a mapping with fixed keys. */
export function keysOf(schema: Schema): Readonly<Record<string, Schema>> | undefined {
  const input = inputSchema(schema);
  return input instanceof z.ZodObject ? input.shape : undefined;
}

/** The schema of one key or element. */
export function childSchema(schema: Schema, key: PropertyKey): Schema | undefined {
  const input = inputSchema(schema);
  if (input instanceof z.ZodArray) return input.element;
  if (input instanceof z.ZodRecord) return input.valueType;
  const keys = keysOf(input);
  return keys && Object.hasOwn(keys, key) ? keys[String(key)] : undefined;
}

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/**
 * Turns text into a number or a boolean where the schema wants one, and nowhere else: `001` stays an MNC.
 * What does not convert is left for the schema to refuse. A key without a value counts as absent.
 */
export function coerce(schema: Schema, value: unknown): unknown {
  const input = inputSchema(schema);
  if (value === null) return undefined;
  if (input instanceof z.ZodUnion) return coerceToClosest(input.options, value);
  if (typeof value === "string") return coerceText(input, value);
  const coerceChild = (key: PropertyKey, child: unknown) => {
    const wanted = childSchema(input, key);
    return wanted ? coerce(wanted, child) : child;
  };
  if (Array.isArray(value)) return value.map((child, index) => coerceChild(index, child));
  if (!isMapping(value)) return value;
  const entries = Object.entries(value).map(([key, child]) => [key, coerceChild(key, child)] as const);
  return Object.fromEntries(entries.filter(([, child]) => child !== undefined));
}

function coerceText(input: Schema, text: string): unknown {
  if (
    input instanceof z.ZodNumber &&
    /^([+-]?(\d+(_\d+)*(\.\d*)?|\.\d+)(e[+-]?\d+)?|0x[\da-f]+)$/i.test(text)
  ) {
    return Number(text.replaceAll("_", ""));
  }
  if (input instanceof z.ZodBoolean && /^(true|false)$/i.test(text)) return text.toLowerCase() === "true";
  if (input instanceof z.ZodLiteral) return [...input.values].find((value) => String(value) === text) ?? text;
  return text;
}

function coerceToClosest(options: readonly Schema[], value: unknown): unknown {
  const tried = options.map((option) => {
    const coerced = coerce(option, value);
    return { coerced, mistakes: z.safeParse(option, coerced).error?.issues.length ?? 0 };
  });
  return tried.sort((a, b) => a.mistakes - b.mistakes)[0]?.coerced;
}

/** The innermost value whose parsing throws, since an exception from a transform carries no path. */
export function pathOfThrow(schema: Schema, value: unknown): Path {
  const children = Array.isArray(value)
    ? [...value.entries()]
    : isMapping(value)
      ? Object.entries(value)
      : [];
  for (const [key, child] of children) {
    const wanted = childSchema(schema, key);
    if (!wanted) continue;
    try {
      z.safeParse(wanted, child);
    } catch {
      return [key, ...pathOfThrow(wanted, child)];
    }
  }
  return [];
}
