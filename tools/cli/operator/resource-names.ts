import { MbmsError } from "../../../lib/protocol/errors.js";

const VARIABLE = /\{(\w+)(\??)\}/g;

/** How a name's pattern is typed, such as `SESSION MEMBER`. */
export function usageOf(pattern: string): string {
  const words = [...pattern.matchAll(VARIABLE)].map(([, name, optional]) =>
    optional ? `[${name}]` : `${name}`,
  );
  return words.join(" ").toUpperCase();
}

/** Makes a resource name from IDs, whole names or a mix. An optional ID that is left out means "all". */
export function resourceName(pattern: string, words: readonly string[]): string {
  const parts = pattern.split("/");
  const ids = words.flatMap((word) => {
    const given = word.split("/");
    if (given.length === 1 || parts.length === 1) return [word];
    const isName =
      given.length % 2 === 0 && given.every((part, index) => index % 2 === 1 || part === parts[index]);
    if (!isName)
      throw new MbmsError(
        "NAME_INVALID",
        `${JSON.stringify(word)} is neither an ID nor of the form ${pattern.replace("?", "")}`,
      );
    return given.filter((_, index) => index % 2 === 1);
  });
  const name = pattern.replace(VARIABLE, (_, variable: string, optional: string) => {
    const id = ids.shift();
    if (id === undefined && !optional)
      throw new MbmsError(
        "ARGUMENT_INVALID",
        `${variable.toUpperCase()} is missing; want ${usageOf(pattern)}`,
      );
    return id ?? (parts.length > 1 ? "-" : "");
  });
  if (ids.length > 0)
    throw new MbmsError(
      "ARGUMENT_INVALID",
      `${JSON.stringify(ids[0])} is one argument too many; want ${usageOf(pattern)}`,
    );
  return name;
}

/** The IDs in a resource name, which is how tables show it. */
export function idsOf(name: string): string {
  return name
    .split("/")
    .filter((_, index) => index % 2 === 1)
    .join(" ");
}

export function lastIdOf(name: string): string {
  return name.slice(name.lastIndexOf("/") + 1);
}
