import { Bearer, SubchannelRange } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { digestOf } from "./digest.js";
import { addBearer, changeBearer, type Rules, removeBearer } from "./edits.js";
import { keepingAddresses } from "./requests.js";
import type { Draft } from "./snapshot.js";

/**
 * Makes the table's declared bearers those of the settings file, by ID. Returns why some could not be
 * made so; the others are done regardless. `only` limits it to the bearers of those names.
 */
export function applyDeclarations(
  draft: Draft,
  declared: Readonly<Record<string, Bearer>>,
  rules: Rules,
  only?: ReadonlySet<string>,
): Map<string, MbmsError> {
  const failures = new Map<string, MbmsError>();
  const attempt = (name: string, change: () => unknown): void => {
    try {
      if (only?.has(name) ?? true) draft.atomically(change);
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      failures.set(name, error);
    }
  };
  // Chosen addresses before default ones, and bearers for media alone after those that they name.
  const order = (bearer: Bearer): number =>
    (bearer.generalPurposeBearer ? 2 : 0) +
    (bearer.generalPurposeSubchannel?.address || bearer.subchannelRange?.firstAddress ? 0 : 1);
  const wanted = Object.entries(declared)
    .map(([id, bearer]) => ({ ...bearer, name: `bearers/${id}` }))
    .sort((a, b) => order(a) - order(b));

  const names = new Set(wanted.map(({ name }) => name));
  const dropped = draft.records().filter(({ spec, declaration }) => declaration && !names.has(spec.name));
  for (const record of dropped.sort((a, b) => order(b.spec) - order(a.spec))) {
    attempt(record.spec.name, () => removeBearer(draft, record, rules));
  }
  for (const bearer of wanted) attempt(bearer.name, () => declare(draft, bearer, rules));
  return failures;
}

function declare(draft: Draft, bearer: Bearer, rules: Rules): void {
  const declaration = digestOf(Bearer.toJSON(bearer));
  const record = draft.record(bearer.name);
  if (!record) return void addBearer(draft, bearer, rules, { declaration });
  if (record.declaration === declaration && !record.deletingSinceMs) return;
  const range = bearer.subchannelRange ?? SubchannelRange.create();
  const ownAddress = bearer.generalPurposeBearer ? record.spec.subchannelRange?.firstAddress : "";
  const subchannelRange = { ...range, firstAddress: range.firstAddress || (ownAddress ?? "") };
  changeBearer(draft, record, keepingAddresses({ ...bearer, subchannelRange }, record.spec), rules, {
    declaration,
  });
}
