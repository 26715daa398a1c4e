import { dirname, resolve } from "node:path";
import { z } from "zod";
import { MbmsError } from "../../protocol/errors.js";
import { SERVICE_NAMES, type ServiceName } from "../service/names.js";
import { readOverrides, variableName, withValue } from "./environment.js";
import { check, formatPath, hint, type Mistake } from "./mistakes.js";
import { isMapping } from "./schema-walk.js";
import { parseYaml } from "./settings-file.js";
import { SHARED_SECTIONS, type SharedSettings } from "./shared.js";
import { parseWithin, type Surroundings } from "./surroundings.js";
import { readTextFile } from "./text-file.js";

export interface SettingsSource {
  /** The YAML file, if there is one. */
  readonly file?: string | undefined;
  readonly env: Surroundings["env"];
}

const SECTION_NAMES: readonly string[] = [...Object.keys(SHARED_SECTIONS), ...SERVICE_NAMES, "client"];

/**
 * Reads the given sections from the file and the environment. Other sections are not looked into, since
 * their secrets need not be on this host. Throws SETTINGS_INVALID with one line for each mistake.
 */
export function loadSections<Sections extends Record<string, z.ZodType>>(
  sections: Sections,
  { file, env }: SettingsSource,
): { [Name in keyof Sections]: z.output<Sections[Name]> } {
  const yaml = file === undefined ? undefined : parseYaml(readTextFile(file), file);
  const written = yaml?.value ?? {};
  if (!isMapping(written)) {
    throw new MbmsError("SETTINGS_INVALID", `${file}:1: want sections such as "nats:" and "redis:"`);
  }
  const schema = z.strictObject(sections);
  const { overrides, unknown, known } = readOverrides(schema, env);
  const tree = overrides.reduce<unknown>(
    (sofar, { path, value }) => withValue(sofar, path, value),
    Object.fromEntries(Object.keys(sections).map((name) => [name, written[name] ?? {}])),
  );
  const result = parseWithin({ directory: resolve(dirname(file ?? ".")), env }, () => check(schema, tree));

  const strays = Object.keys(written)
    .filter((name) => !SECTION_NAMES.includes(name))
    .map((name) => ({ path: [name], message: `unknown section${hint(name, SECTION_NAMES)}` }));
  const locate = ({ path, message }: Mistake): string => {
    const override = overrides.findLast((entry) => entry.path.every((key, index) => key === path[index]));
    const place = override?.variable ?? [file ?? "settings", yaml?.lineOf(path)].filter(Boolean).join(":");
    return `${place}: ${formatPath(path)}: ${message}`;
  };
  const lines = [
    ...[...strays, ...("mistakes" in result ? result.mistakes : [])].map(locate),
    ...unknown.map((name) => `${name}: unknown variable${hint(name, known)}`),
  ];
  if (lines.length > 0 || "mistakes" in result) throw new MbmsError("SETTINGS_INVALID", lines.join("\n"));
  return result.value as { [Name in keyof Sections]: z.output<Sections[Name]> };
}

/** The services that have a section in the file, or a variable in the environment. */
export function mentionedServices({ file, env }: SettingsSource): ServiceName[] {
  const written = file === undefined ? {} : parseYaml(readTextFile(file), file).value;
  return SERVICE_NAMES.filter(
    (name) =>
      (isMapping(written) && name in written) ||
      Object.keys(env).some((variable) => variable.startsWith(`${variableName([name])}_`)),
  );
}

/** What one service runs on: the shared sections and its own. */
export function loadSettings<S>(
  name: ServiceName,
  schema: z.ZodType<S>,
  source: SettingsSource,
): { shared: SharedSettings; settings: S } {
  const { [name]: settings, ...shared } = loadSections<Record<string, z.ZodType>>(
    { ...SHARED_SECTIONS, [name]: schema },
    source,
  );
  return { shared: shared as SharedSettings, settings: settings as S };
}

/** Parses settings that a program wrote, filling in the defaults. */
export function parseSection<S extends z.ZodType>(schema: S, written: unknown = {}): z.output<S> {
  const result = check(schema, written);
  if ("value" in result) return result.value;
  const lines = result.mistakes.map(({ path, message }) => `${formatPath(path)}: ${message}`);
  throw new MbmsError("SETTINGS_INVALID", lines.join("\n"));
}
