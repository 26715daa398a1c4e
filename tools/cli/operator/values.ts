import {
  type DescField,
  type DescMessage,
  type JsonObject,
  type JsonValue,
  ScalarType,
} from "@bufbuild/protobuf";
import { parseDuration } from "../../../lib/platform/config/fields.js";
import { hint } from "../../../lib/platform/config/mistakes.js";
import { isMapping } from "../../../lib/platform/config/schema-walk.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { commentOf, hasFields, isOutputOnly } from "./descriptors.js";

export type ValuePath = readonly (string | number)[];

/** Says where a value came from: a flag, or a file and its line. */
export type Locate = (path: ValuePath) => string;

const DAY_MS = 86_400_000;
const MULTIPLIERS: Readonly<Record<string, number>> = {
  "": 1,
  k: 1e3,
  m: 1e6,
  g: 1e9,
  ki: 2 ** 10,
  mi: 2 ** 20,
};
const MAX_INTEGERS: Partial<Record<ScalarType, number>> = {
  [ScalarType.UINT32]: 2 ** 32 - 1,
  [ScalarType.INT32]: 2 ** 31 - 1,
};

/**
 * Turns what a user wrote, in which every scalar is still text, into the JSON form of a message. Only the
 * field's type makes text a number, so a TMGI keeps its leading zeros.
 */
export function readMessage(
  message: DescMessage,
  written: unknown,
  locate: Locate,
  path: ValuePath = [],
): JsonObject {
  if (!isMapping(written)) throw invalid(locate(path), "want a mapping of keys to values");
  const json: JsonObject = {};
  for (const [key, value] of Object.entries(written)) {
    const field = message.fields.find(({ name, jsonName }) => key === jsonName || key === name);
    if (!field) {
      const known = message.fields.map(({ jsonName }) => jsonName);
      throw invalid(locate([...path, key]), `unknown key${hint(key, known)}`);
    }
    if (value === null || isOutputOnly(field)) continue;
    json[field.jsonName] = readField(field, value, locate, [...path, key]);
  }
  return json;
}

export function readField(
  field: DescField,
  written: unknown,
  locate: Locate,
  path: ValuePath = [],
): JsonValue {
  const readOne = (value: unknown, at: ValuePath): JsonValue => {
    if (field.message && hasFields(field)) return readMessage(field.message, value, locate, at);
    if (typeof value !== "string") throw invalid(locate(at), "want one value");
    return located(locate(at), () => parseScalar(field, value));
  };
  if (field.fieldKind !== "list") return readOne(written, path);
  if (!Array.isArray(written)) throw invalid(locate(path), "want a list, such as [1, 2]");
  return written.map((value, index) => readOne(value, [...path, index]));
}

/** An enum's values as they are written on the command line. */
export function choicesOf(field: DescField): string[] {
  return field.enum?.values.filter(({ number }) => number !== 0).map(({ name }) => spellEnum(name)) ?? [];
}

export function spellEnum(name: string): string {
  return name.endsWith("_UNSPECIFIED") ? "" : name.toLowerCase().replaceAll("_", "-");
}

export function parseCountFlag(flag: string, text: string): number {
  return located(flag, () => parseCount(text, 2 ** 32 - 1));
}

export function parseDurationFlag(flag: string, text: string, minMs: number): number {
  const ms = located(flag, () => parseDuration(text));
  if (ms < minMs || ms > DAY_MS) throw invalid(flag, `want from ${minMs}ms to 24h`);
  return ms;
}

function located<T>(where: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw invalid(where, messageOf(error));
  }
}

/** Reads `2500000`, `2.5M` or `16Mi`. */
function parseCount(text: string, max: number): number {
  const [, digits, prefix = ""] = /^(\d+(?:\.\d+)?) ?(ki|mi|k|m|g)?(?:b|bps|bit\/s)?$/i.exec(text) ?? [];
  const scaled = Number(digits) * (MULTIPLIERS[prefix.toLowerCase()] ?? 1);
  const count = /^0x[0-9a-f]+$/i.test(text) ? Number(text) : Number(scaled.toPrecision(14));
  if (Number.isInteger(count) && count <= max) return count;
  throw new MbmsError(
    "ARGUMENT_INVALID",
    `${quote(text)} is not a whole number from 0 to ${max}, such as 800 or 2.5M`,
  );
}

export function invalid(where: string, problem: string): MbmsError {
  return new MbmsError("ARGUMENT_INVALID", `${where}: ${problem}`);
}

function parseScalar(field: DescField, text: string): JsonValue {
  if (field.enum) {
    const value = field.enum.values.find(({ name }) => name === text.toUpperCase().replaceAll("-", "_"));
    if (!value) throw new Error(`${quote(text)} is not one of ${choicesOf(field).join(", ")}`);
    return value.name;
  }
  if (field.message?.name === "Duration") return `${(parseDuration(text) / 1000).toFixed(3)}s`;
  switch (field.scalar) {
    case ScalarType.BOOL:
      if (!/^(true|false)$/i.test(text)) throw new Error(`${quote(text)} is neither true nor false`);
      return text.toLowerCase() === "true";
    case ScalarType.BYTES: {
      // Octets may be a secret, so the error does not repeat them.
      const digits = text.replace(/^\s*0x|[\s:]/gi, "");
      if (!/^([0-9a-f]{2})*$/i.test(digits)) throw new Error("want octets in hex");
      return Buffer.from(digits, "hex").toString("base64");
    }
    case ScalarType.DOUBLE:
      if (!/^(\d+\.?\d*|\.\d+)(e-?\d+)?$/i.test(text))
        throw new Error(`${quote(text)} is not a number, such as 0.05`);
      return Number(text);
    case ScalarType.STRING:
    case undefined:
      return withCollection(field, text);
    default:
      return parseCount(text, MAX_INTEGERS[field.scalar] ?? Number.MAX_SAFE_INTEGER);
  }
}

/** Where a field names another resource, its ID is enough. */
function withCollection(field: DescField, text: string): string {
  const collection = /bearers?$/.test(field.name)
    ? "bearers"
    : /^`(\w+)\/\{\w+\}`/.exec(commentOf(field))?.[1];
  return collection && text && !text.includes("/") ? `${collection}/${text}` : text;
}

function quote(text: string): string {
  return JSON.stringify(text.slice(0, 40));
}
