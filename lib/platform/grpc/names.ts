// Resource names and IDs (AIP-122).
import { createHash, randomBytes } from "node:crypto";
import { MbmsError } from "../../protocol/errors.js";

export const RESOURCE_ID = /^[a-z0-9-]{1,63}$/;

const ID_OCTETS = 8;

type Variables<Pattern extends string> = Pattern extends `${string}{${infer Name}}${infer Rest}`
  ? Name | Variables<Rest>
  : never;

export function checkId(id: string, field: string): string {
  if (!RESOURCE_ID.test(id)) {
    const got = JSON.stringify(id.slice(0, 80));
    throw new MbmsError(
      "ID_INVALID",
      `${field} ${got} is not 1 to 63 lower-case letters, digits and hyphens`,
    );
  }
  return id;
}

export function generateId(): string {
  return randomBytes(ID_OCTETS).toString("hex");
}

/** The ID for a resource whose creator chose none. A retry gets the same one (AIP-155). */
export function idFromRequest(requestId: string): string {
  if (requestId === "") return generateId();
  return createHash("sha256").update(requestId).digest().toString("hex", 0, ID_OCTETS);
}

/** Reads the IDs out of a name, by a pattern such as `sessions/{session}/members/{member}`. */
export function parseName<const Pattern extends string>(
  pattern: Pattern,
  name: string,
): Record<Variables<Pattern>, string> {
  const wanted = pattern.split("/");
  const given = name.split("/");
  const fits = (part: string, index: number) =>
    wanted[index]?.startsWith("{") ? RESOURCE_ID.test(part) : part === wanted[index];
  if (given.length !== wanted.length || !given.every(fits)) {
    throw new MbmsError(
      "NAME_INVALID",
      `${JSON.stringify(name.slice(0, 160))} is not of the form ${pattern}`,
    );
  }
  const ids = wanted.flatMap((part, index) =>
    part.startsWith("{") ? [[part.slice(1, -1), given[index]]] : [],
  );
  return Object.fromEntries(ids) as Record<Variables<Pattern>, string>;
}

/** A field that must be present, and if it is text not empty. */
export function required<T>(value: T | undefined, field: string): T {
  if (value === undefined || value === "") throw new MbmsError("REQUEST_INVALID", `${field} is required`);
  return value;
}
