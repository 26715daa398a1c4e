import { randomUUID } from "node:crypto";
import {
  type DescField,
  type DescMessage,
  fromJson,
  type JsonObject,
  type JsonValue,
  toBinary,
} from "@bufbuild/protobuf";
import type { Command } from "commander";
import { formatPath } from "../../../lib/platform/config/mistakes.js";
import { isMapping } from "../../../lib/platform/config/schema-walk.js";
import { parseYaml } from "../../../lib/platform/config/settings-file.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import { inputName, readInputText } from "../input.js";
import { hasFields, methodOf } from "./descriptors.js";
import { type Flag, flagsOf, isUpdate, valueOf } from "./flags.js";
import { resourceName } from "./resource-names.js";
import { choicesOf, invalid, readField, readMessage } from "./values.js";
import type { Verb } from "./verbs.js";

/** Encodes a verb's request from its file, its flags and its arguments, each winning over those before. */
export async function buildRequest(verb: Verb, command: Command): Promise<Buffer> {
  const { input } = methodOf(verb.rpc);
  const request: JsonObject = {};
  const flags = flagsOf(verb);
  const fromStdin = ["file", ...flags.map(({ name }) => `${name}-file`)].filter(
    (name) => valueOf(command, name) === "-",
  );
  if (fromStdin.length > 1)
    throw invalid(`--${fromStdin.join(" and --")}`, "only one can read standard input");

  const file = valueOf(command, "file");
  if (typeof file === "string") Object.assign(request, await readBodies(input, verb.bodies ?? [], file));
  for (const flag of flags) {
    const value = await readFlag(command, flag);
    if (value !== undefined) assign(request, flag.path, value);
  }
  if (isUpdate(verb)) request.updateMask = maskOf(request, flags, command);
  if (input.fields.some(({ name }) => name === "request_id")) request.requestId ??= randomUUID();

  const words = [...command.args];
  if (verb.choice) {
    const [field] = fieldsAlong(input, verb.choice);
    const where = verb.choice.toUpperCase();
    if (field && words.length < 2)
      throw invalid(where, `missing; want one of ${choicesOf(field).join(", ")}`);
    if (field) request[field.jsonName] = readField(field, words.pop(), () => where);
  }
  if (verb.argument)
    assign(request, fieldsAlong(input, verb.argument[0]), resourceName(verb.argument[1], words));

  try {
    return Buffer.from(toBinary(input, fromJson(input, request)));
  } catch (error) {
    const [, first, second] = /oneof set multiple times by (\w+) and (\w+)/.exec(messageOf(error)) ?? [];
    throw new MbmsError(
      "ARGUMENT_INVALID",
      first ? `give ${first} or ${second}, not both` : messageOf(error),
      { cause: error },
    );
  }
}

/** The file holds the first body, as `get --json` prints it, and any other body under its own key. */
async function readBodies(input: DescMessage, bodies: readonly string[], file: string): Promise<JsonObject> {
  const origin = inputName(file);
  const yaml = parseYaml(await readInputText(file), origin);
  if (!isMapping(yaml.value)) throw invalid(origin, "want a mapping of keys to values");
  const written = yaml.value;
  const locate = (path: readonly (string | number)[]): string =>
    `${origin}:${yaml.lineOf(path) ?? 1}: ${formatPath(path)}`;
  const request: JsonObject = {};
  const others = bodies.slice(1);
  for (const { name, jsonName, message } of input.fields) {
    if (!message) continue;
    if (name === bodies[0]) {
      const own = Object.entries(written).filter(([key]) => !others.includes(key));
      request[jsonName] = readMessage(message, Object.fromEntries(own), locate);
    } else if (others.includes(name) && name in written) {
      request[jsonName] = readMessage(message, written[name], locate, [name]);
    }
  }
  return request;
}

async function readFlag(command: Command, { name, field }: Flag): Promise<JsonValue | undefined> {
  const file = valueOf(command, `${name}-file`);
  if (typeof file === "string") return readField(field, await readInputText(file), () => `--${name}-file`);
  const given = valueOf(command, name);
  if (given === undefined) return undefined;
  if (hasFields(field)) return {};
  return typeof given === "boolean" ? given : readField(field, given, () => `--${name}`);
}

/** Exactly the fields that were given, so that a zero or an empty list is a change too. */
function maskOf(request: JsonObject, flags: readonly Flag[], command: Command): string {
  const cleared = command.getOptionValue("clear") as string[] | undefined;
  const given = flags.filter(({ path, field }) => {
    const value = path.reduce<unknown>(
      (at, step) => (isMapping(at) ? at[step.jsonName] : undefined),
      request,
    );
    const isLeaf = value !== undefined && (!isMapping(value) || Object.keys(value).length === 0);
    return isLeaf && path.length > 1 && field.name !== "etag";
  });
  for (const name of cleared ?? []) {
    const flag = flags.find(
      (candidate) => candidate.name === name.replace(/^--/, "") && candidate.path.length > 1,
    );
    if (!flag)
      throw invalid("--clear", `${JSON.stringify(name)} is not one of this command's flags; see --help`);
    given.push(flag);
  }
  if (given.length === 0)
    throw new MbmsError("ARGUMENT_INVALID", "nothing to change: give a flag or --file; see --help");
  return given
    .map(({ path }) =>
      path
        .slice(1)
        .map(({ jsonName }) => jsonName)
        .join("."),
    )
    .join();
}

function fieldsAlong(message: DescMessage | undefined, dotted: string): DescField[] {
  const [name, ...rest] = dotted.split(".");
  const field = message?.fields.find((candidate) => candidate.name === name);
  if (!field) throw new Error(`${message?.name} has no field ${name}`);
  return rest.length > 0 ? [field, ...fieldsAlong(field.message, rest.join("."))] : [field];
}

function assign(target: JsonObject, [field, ...rest]: readonly DescField[], value: JsonValue): void {
  if (!field) return;
  if (rest.length > 0 || isMapping(value)) assign((target[field.jsonName] ??= {}) as JsonObject, rest, value);
  else target[field.jsonName] = value;
}
