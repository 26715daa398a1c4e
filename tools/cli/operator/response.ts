import {
  type DescField,
  type DescMessage,
  fromBinary,
  type JsonObject,
  type JsonValue,
  ScalarType,
  toJson,
} from "@bufbuild/protobuf";
import { formatBitrate, formatBytes, safeText } from "../output.js";
import { hasFields } from "./descriptors.js";
import { spellEnum } from "./values.js";

/** The protobuf JSON form with every field present, except that octets are hex, as everywhere in this tool. */
export function responseJson(message: DescMessage, encoded: Uint8Array): JsonObject {
  const json = toJson(message, fromBinary(message, encoded), { alwaysEmitImplicit: true }) as JsonObject;
  octetsToHex(message, json);
  return json;
}

/** Every field that has a value, a line each, with nested messages indented. */
export function formatResource(message: DescMessage, json: JsonObject): string {
  const rows = rowsOf(message, json, "");
  const width = Math.max(0, ...rows.map(([label]) => label.length));
  return rows.map(([label, value]) => safeText(`${label.padEnd(width)}  ${value}`.trimEnd())).join("\n");
}

function rowsOf(message: DescMessage, json: JsonObject, indent: string): [label: string, value: string][] {
  return message.fields.flatMap((field): [string, string][] => {
    const values = [json[field.jsonName] ?? []].flat();
    const label = indent + field.name.replace(/_(bps|bytes)$/, "").replaceAll("_", " ");
    const { message: inner } = field;
    if (inner && hasFields(field)) {
      return values.flatMap((value) => [[label, ""], ...rowsOf(inner, value as JsonObject, `${indent}  `)]);
    }
    const text = values.map((value) => formatValue(field, value)).join(", ");
    return text ? [[label, text]] : [];
  });
}

function formatValue({ name, enum: choices }: DescField, value: JsonValue): string {
  if (typeof value === "object") return JSON.stringify(value);
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (choices) return spellEnum(String(value));
  if (name.endsWith("_bps")) return formatBitrate(Number(value));
  return name.endsWith("_bytes") ? formatBytes(Number(value)) : String(value);
}

function octetsToHex(message: DescMessage, json: JsonObject): void {
  for (const field of message.fields) {
    const value = json[field.jsonName];
    if (field.scalar === ScalarType.BYTES && typeof value === "string") {
      json[field.jsonName] = Buffer.from(value, "base64").toString("hex");
    } else if (field.message && hasFields(field)) {
      for (const inner of [value ?? []].flat()) octetsToHex(field.message, inner as JsonObject);
    }
  }
}
