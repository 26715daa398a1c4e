import { isMapping } from "../../../lib/platform/config/schema-walk.js";

/** Settings as a YAML file holds them. */
export type SettingsTree = Readonly<Record<string, unknown>>;

/** Later trees win. Mappings are merged; lists are replaced. */
export function mergeSettings(...trees: readonly (SettingsTree | undefined)[]): SettingsTree {
  const merged: Record<string, unknown> = {};
  for (const [key, value] of trees.flatMap((tree) => Object.entries(tree ?? {}))) {
    const earlier = merged[key];
    merged[key] = isMapping(earlier) && isMapping(value) ? mergeSettings(earlier, value) : value;
  }
  return merged;
}
