import { z } from "zod";
import { inputSchema, isMapping, keysOf, type Schema } from "./schema-walk.js";
import { parseYaml } from "./settings-file.js";
import type { Surroundings } from "./surroundings.js";

export interface Override {
  readonly variable: string;
  readonly path: readonly string[];
  readonly value: unknown;
}

interface Variable {
  readonly path: readonly string[];
  readonly read: (text: string) => unknown;
}

/** Kubernetes sets these for a Service named, say, `mcxcast-bearer`. */
const SERVICE_LINK = /_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP|SCTP)/;

/** The variable that overrides a key: `redis.tls.caFile` is `MCXCAST_REDIS_TLS_CA_FILE`. */
export function variableName(path: readonly string[]): string {
  return ["mcxcast", ...path]
    .join("_")
    .replace(/([a-z\d])([A-Z])/g, "$1_$2")
    .toUpperCase();
}

/** What the environment sets in the schema's sections, and its variables there that name no key. */
export function readOverrides(
  schema: Schema,
  env: Surroundings["env"],
): { overrides: Override[]; unknown: string[]; known: string[] } {
  const variables = new Map(listVariables(schema, []));
  const given = Object.entries(env).filter(
    ([name, text]) =>
      text && !SERVICE_LINK.test(name) && !(name.endsWith("_PORT") && /^(tcp|udp):/.test(text)),
  );
  const texts = new Map(given);
  // In the schema's order, so that a key's variable wins over that of the mapping around it.
  const overrides = [...variables].flatMap(([variable, { path, read }]) => {
    const text = texts.get(variable);
    return text === undefined ? [] : [{ variable, path, value: read(text) }];
  });
  const prefixes = Object.keys(keysOf(schema) ?? {}).map((section) => `${variableName([section])}_`);
  const unknown = [...texts.keys()].filter(
    (name) => !variables.has(name) && prefixes.some((prefix) => name.startsWith(prefix)),
  );
  return { overrides, unknown, known: [...variables.keys()] };
}

function* listVariables(schema: Schema, path: readonly string[]): Generator<[string, Variable]> {
  const name = variableName(path);
  const input = inputSchema(schema);
  if (path.length > 1) yield [name, { path, read: (text) => readValue(input, text, name) }];
  if (z.globalRegistry.get(input)?.kind === "secret")
    yield [`${name}_FILE`, { path, read: (file) => ({ file }) }];
  for (const [key, child] of Object.entries(keysOf(input) ?? {})) yield* listVariables(child, [...path, key]);
}

/** A mapping is written in YAML; so is a list, or else with commas. */
function readValue(input: Schema, text: string, variable: string): unknown {
  if (input instanceof z.ZodArray) {
    // `[::1]:4222` starts with a bracket too.
    const isYaml = /^\s*(\[.*\]\s*$|- )/s.test(text);
    return isYaml ? parseYaml(text, variable).value : text.split(",").map((item) => item.trim());
  }
  return input instanceof z.ZodObject || input instanceof z.ZodRecord
    ? parseYaml(text, variable).value
    : text;
}

/** A copy of `tree` with `value` at `path`. */
export function withValue(tree: unknown, [key, ...rest]: readonly string[], value: unknown): unknown {
  if (key === undefined) return value;
  const mapping = isMapping(tree) ? tree : {};
  return { ...mapping, [key]: withValue(mapping[key], rest, value) };
}
