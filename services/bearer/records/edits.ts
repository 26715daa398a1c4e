import { isDeepStrictEqual } from "node:util";
import { StoredBearer } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { Bearer } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { checkField, invalid } from "./checks.js";
import type { BearerRecord } from "./present.js";
import type { Draft } from "./snapshot.js";
import { completeSpec, forgetDerived, type SpecRules } from "./spec.js";

// Changes to the table that the API and the settings file have in common.

export interface Rules extends SpecRules {
  readonly maxBearers: number;
}

/** Followers read all bearers in one NATS message, whose default limit is 1 MiB. */
const MAX_TABLE_OCTETS = 800_000;

export function addBearer(draft: Draft, given: Bearer, rules: Rules, fields: Partial<StoredBearer>): Bearer {
  const others = draft.bearers();
  if (others.length >= rules.maxBearers) {
    throw new MbmsError(
      "BEARERS_EXHAUSTED",
      `there are ${others.length} bearers, the most that maxBearers allows`,
    );
  }
  const parent = draft.record(given.generalPurposeBearer);
  if (parent?.deletingSinceMs) throw new MbmsError("BEARER_REFUSED", `${parent.spec.name} is being deleted`);
  const now = new Date(draft.nowMs);
  const spec = { ...completeSpec(given, others, rules), createTime: now, updateTime: now };
  checkSize([...others, spec]);
  return draft.put({ ...StoredBearer.create(fields), spec });
}

/** What media-only bearers must share with this one is changed in them too. */
export function changeBearer(
  draft: Draft,
  record: BearerRecord,
  wanted: Bearer,
  rules: Rules,
  fields: Partial<StoredBearer> = {},
): Bearer {
  const { spec: current } = record;
  if (record.deletingSinceMs) throw new MbmsError("BEARER_REFUSED", `${current.name} is being deleted`);
  const others = draft.bearers().filter(({ name }) => name !== current.name);
  const completed = completeSpec(forgetDerived(wanted, current, rules), others, rules);
  if ((completed.egress?.$case === "mb2c") !== (current.egress?.$case === "mb2c")) {
    throw invalid(
      "a bearer cannot change between mb2c and provisioning by hand: delete it and create another",
    );
  }
  for (const field of ["service", "generalPurposeBearer"] as const) {
    if (completed[field] !== current[field])
      throw invalid(`${field} cannot be changed: create another bearer`);
  }
  const same = { ...completed, createTime: current.createTime, updateTime: current.updateTime };
  const isChanged = !isDeepStrictEqual(Bearer.encode(same).finish(), Bearer.encode(current).finish());
  const spec = isChanged ? { ...same, updateTime: new Date(draft.nowMs) } : current;
  checkSize([...others, spec]);
  const bearer = draft.put({ ...record, ...fields, spec });
  for (const child of childrenOf(draft, spec.name)) {
    const following = { ...child.spec, layout: spec.layout, fec: spec.fec, secure: spec.secure };
    checkField(child.spec.name, () => changeBearer(draft, child, following, rules));
  }
  return bearer;
}

/** A bearer that holds something at the BM-SC stays, as DELETING, until that is given back. */
export function removeBearer(draft: Draft, record: BearerRecord, rules: Rules): void {
  const [child] = childrenOf(draft, record.spec.name);
  if (child) {
    throw new MbmsError(
      "BEARER_IN_USE",
      `${child.spec.name} uses the general purpose subchannel of ${record.spec.name}`,
    );
  }
  if (!record.grant || !rules.mb2cFamily) draft.remove(record);
  else if (!record.deletingSinceMs) draft.put({ ...record, deletingSinceMs: draft.nowMs });
}

function childrenOf(draft: Draft, name: string): BearerRecord[] {
  return draft.records().filter((each) => each.spec.generalPurposeBearer === name && !each.deletingSinceMs);
}

const sizes = new WeakMap<Bearer, number>();

function checkSize(bearers: readonly Bearer[]): void {
  let total = 0;
  for (const bearer of bearers) {
    const size = sizes.get(bearer) ?? Bearer.encode(bearer).finish().length;
    sizes.set(bearer, size);
    total += size;
  }
  if (total > MAX_TABLE_OCTETS) {
    throw new MbmsError(
      "BEARERS_EXHAUSTED",
      `the bearers would take ${total} octets, over ${MAX_TABLE_OCTETS}`,
    );
  }
}
