import { z } from "zod";
import {
  innerSchema,
  inputSchema,
  isMapping,
  keysOf,
  type Schema,
} from "../../lib/platform/config/schema-walk.js";
import { code, heading, page, table } from "./markdown.js";

const INTRODUCTION = `One YAML file serves all five services. Each reads the shared sections and its own, and a key that it does not
know is an error. With no file, a service runs on loopback with the defaults.

\`\`\`yaml
nats:
  servers: [nats.example.org:4222]
redis:
  address: redis.example.org:6379
  password: {file: /run/secrets/redis}
media:
  bind: 192.0.2.10
\`\`\`

\`\`\`sh
mcxcast config check mcxcast.yaml
mcxcast serve media --config mcxcast.yaml
\`\`\`

| Topic | Rule |
| --- | --- |
| The file | Named by \`--config\` or \`MCXCAST_CONFIG\`. UTF-8 or UTF-16, with or without a byte-order mark, any line ends. Read once, at start, as are the files that it names. |
| Variables | They override the file. \`redis.tls.caFile\` is \`MCXCAST_REDIS_TLS_CA_FILE\`. A list takes commas or YAML, a mapping takes YAML. An empty variable is ignored. |
| Numbers | A value is a number only where the key wants one, so \`tmgi: 000001\` needs no quotes. |
| Durations | A number and a unit: \`ms\`, \`s\`, \`m\`, \`h\` or \`d\`. |
| Paths | A relative one starts from the file's folder. |
| Secrets | \`{file: PATH}\`, \`{env: NAME}\` or the text itself. A secret's variable also has a form that ends in \`_FILE\`. |`;

export function settingsPage(sections: Readonly<Record<string, Schema>>): string {
  const blocks = Object.entries(sections).flatMap(([name, schema]) => {
    const rows = rowsUnder(schema, name);
    const body = rows.length > 0 ? table(["Key", "Type", "Default", "Meaning"], rows) : "It has no settings.";
    return [`## ${name}`, metaOf(schema, "description") ?? "", body];
  });
  return page([heading("Settings", "the settings' schemas"), INTRODUCTION, ...blocks]);
}

function rowsUnder(schema: Schema, path: string): string[][] {
  const input = inputSchema(schema);
  if (input instanceof z.ZodArray) return rowsUnder(input.element, `${path}[]`);
  if (input instanceof z.ZodRecord) return rowsUnder(input.valueType, `${path}.ID`);
  return Object.entries(keysOf(input) ?? {}).flatMap(([key, child]) => {
    const description = metaOf(child, "description");
    if (!description) throw new Error(`${path}.${key} has no description`);
    const row = [code(`${path}.${key}`), typeOf(child), defaultOf(child), description];
    return [row, ...rowsUnder(child, `${path}.${key}`)];
  });
}

/** From the outermost wrapper to the schema itself. */
function layersOf(schema: Schema): Schema[] {
  const inner = innerSchema(schema);
  return [schema, ...(inner ? layersOf(inner) : [])];
}

function metaOf(schema: Schema, key: "description" | "kind"): string | undefined {
  return layersOf(schema)
    .map((layer) => z.globalRegistry.get(layer)?.[key])
    .find((value) => typeof value === "string");
}

function typeOf(schema: Schema): string {
  const input = inputSchema(schema);
  if (input instanceof z.ZodArray) return `list: ${typeOf(input.element)}`;
  if (input instanceof z.ZodEnum) return input.options.map((option) => code(String(option))).join(", ");
  if (input instanceof z.ZodNumber) return numberType(input);
  if (input instanceof z.ZodBoolean) return "boolean";
  if (input instanceof z.ZodObject || input instanceof z.ZodRecord) return "mapping";
  return metaOf(schema, "kind") ?? "text";
}

function numberType(schema: z.ZodNumber): string {
  const { type, minimum, maximum } = z.toJSONSchema(schema);
  const bound = (word: string, value?: number) =>
    value === undefined || Math.abs(value) >= Number.MAX_SAFE_INTEGER ? "" : ` ${word} ${value}`;
  return `${String(type)}${bound("from", minimum)}${bound("up to", maximum)}`;
}

function defaultOf(schema: Schema): string {
  const withDefault = layersOf(schema).find(
    (layer) => layer instanceof z.ZodDefault || layer instanceof z.ZodPrefault,
  );
  if (!withDefault) return z.safeParse(schema, undefined).success ? "" : "required";
  const value: unknown = withDefault.def.defaultValue;
  if (isMapping(value)) return "";
  return code(Array.isArray(value) ? `[${value.join(", ")}]` : String(value));
}
