// Partial updates (AIP-134, AIP-161) of ts-proto messages, in which a oneof is `{ $case, value }`.
import { isDeepStrictEqual } from "node:util";
import { MbmsError } from "../../protocol/errors.js";

/** Paths as in the proto. A oneof's members go by their own names. */
export interface MaskRules {
  /** These, and all under them, can be changed. */
  readonly mutable: readonly string[];
  /** Output only: never changed, and no error in a mask. */
  readonly ignored?: readonly string[];
  /** Fixed at creation: an error only if the update would change them. */
  readonly immutable?: readonly string[];
}

type Message = Readonly<Record<string, unknown>>;

/** A copy of `current` with the masked fields of `update`. No mask means those that are set; `*` means all. */
export function applyFieldMask<T extends object>(
  current: T,
  update: T,
  mask: readonly string[] | undefined,
  { mutable, ignored = [], immutable = [] }: MaskRules,
): T {
  const [before, wanted] = [current as Message, update as Message];
  const under = (roots: readonly string[], path: string) =>
    roots.some((root) => path === root || path.startsWith(`${root}.`));
  let paths = mask ?? [];
  if (paths.length === 0) paths = setPaths(wanted).filter((path) => under([...mutable, ...immutable], path));
  else if (paths.includes("*")) paths = [...mutable, ...immutable];

  let result = before;
  for (const path of paths.map(snakeCase)) {
    const steps = path.split(".").map(camelCase);
    if (under(ignored, path)) continue;
    if (under(immutable, path)) {
      const value = read(wanted, steps);
      if (!isSet(value) || isDeepStrictEqual(value, read(before, steps))) continue;
      throw new MbmsError("FIELD_MASK_INVALID", `${path} cannot be changed`);
    }
    if (!under(mutable, path)) {
      const got = JSON.stringify(path.slice(0, 80));
      throw new MbmsError(
        "FIELD_MASK_INVALID",
        `${got} is not a field that can be changed: ${mutable.join(", ")}`,
      );
    }
    result = copyField(result, wanted, steps, path);
  }
  return result as T;
}

function copyField(
  target: Message,
  source: Message | undefined,
  steps: readonly string[],
  path: string,
): Message {
  const [field = "", ...rest] = steps;
  const oneof = oneofHolding(source, field) ?? oneofHolding(target, field);
  const isPlain = Object.hasOwn(target, field);
  // A member of a oneof that neither side has set is not there to be seen; at the top, the rules vouch for it.
  if (!isPlain && oneof === undefined) {
    if (steps.length === path.split(".").length) return target;
    throw new MbmsError("FIELD_MASK_INVALID", `${JSON.stringify(path.slice(0, 80))} is not a field`);
  }
  const [old, given] = [read(target, [field]), read(source, [field])];
  let value = source ? given : zeroOf(old);
  if (rest.length > 0) {
    const base = old ?? (isMessage(given) ? blank(given) : given);
    if (base === undefined) return target;
    if (!isMessage(base))
      throw new MbmsError("FIELD_MASK_INVALID", `${snakeCase(field)} has no fields of its own`);
    value = copyField(base, isMessage(given) ? given : undefined, rest, path);
  }
  if (isPlain || oneof === undefined) return { ...target, [field]: value };
  return { ...target, [oneof]: value === undefined ? undefined : { $case: field, value } };
}

function read(message: unknown, [field, ...rest]: readonly string[]): unknown {
  if (field === undefined) return message;
  if (!isMessage(message)) return undefined;
  if (Object.hasOwn(message, field)) return read(message[field], rest);
  const oneof = oneofHolding(message, field);
  return oneof === undefined ? undefined : read((message[oneof] as Message).value, rest);
}

function oneofHolding(message: Message | undefined, member: string): string | undefined {
  return Object.entries(message ?? {}).find(([, value]) => isMessage(value) && value.$case === member)?.[0];
}

/** The paths of the innermost fields that are set. A message that is present but empty counts as one. */
function setPaths(message: Message): string[] {
  return Object.entries(message).flatMap(([key, held]) => {
    const isOneof = isMessage(held) && typeof held.$case === "string";
    const [name, value] = isOneof ? [snakeCase(String(held.$case)), held.value] : [snakeCase(key), held];
    if (!isOneof && !isSet(value)) return [];
    const inner = isMessage(value) && !isDuration(value) ? setPaths(value) : [];
    return inner.length > 0 ? inner.map((path) => `${name}.${path}`) : [name];
  });
}

function isMessage(value: unknown): value is Message {
  return typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

/** A duration is one value: merging 2 s into 0.5 s must not give 2.5 s. */
function isDuration(message: Message): boolean {
  return "seconds" in message && "nanos" in message;
}

function isSet(value: unknown): boolean {
  return Array.isArray(value) || value instanceof Uint8Array ? value.length > 0 : Boolean(value);
}

function zeroOf(value: unknown): unknown {
  if (Array.isArray(value)) return [];
  if (value instanceof Uint8Array) return Buffer.alloc(0);
  const zeros: Message = { string: "", number: 0, bigint: 0n, boolean: false };
  return zeros[typeof value];
}

function blank(message: Message): Message {
  return Object.fromEntries(Object.entries(message).map(([key, value]) => [key, zeroOf(value)]));
}

function camelCase(name: string): string {
  return name.replace(/_([a-z\d])/g, (_, letter: string) => letter.toUpperCase());
}

function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}
