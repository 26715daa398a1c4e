import type {
  Delivery,
  HeldKey,
  ToldBearer,
} from "../../../lib/api/generated/mcxcast/store/v1/notification.js";
import type { Coverage, Family } from "../coverage.js";
import { type KeyCatalogue, type KeyVersion, neededVersions } from "../key-catalogue.js";
import { digestOf } from "../roster/records.js";
import type { ServedUser } from "../roster/roster.js";
import { describeFamily, type Wording } from "./describe.js";

/** One MESSAGE that a user is owed, or, for `forgetKeys`, a correction of our own record. */
export type Step =
  | { readonly kind: "cancellation"; readonly bearers: readonly ToldBearer[] }
  | {
      readonly kind: "announcement";
      readonly family: Family;
      readonly digest: string;
      readonly key: KeyVersion | undefined;
    }
  | {
      readonly kind: "keyDownload";
      readonly key: KeyVersion;
      /** Empty for the default MuSiK. */
      readonly group: string;
      /** Groups that go back to the default MuSiK. */
      readonly releasedGroups: readonly string[];
    }
  | { readonly kind: "forgetKeys"; readonly keyIds: readonly number[] };

export interface Situation {
  readonly user: ServedUser;
  readonly delivery: Delivery;
  readonly coverage: Coverage;
  /** Absent while `security` has not answered. */
  readonly keys: KeyCatalogue | undefined;
  readonly wording: Wording;
  readonly nowMs: number;
}

export interface Plan {
  readonly families: readonly Family[];
  /** Secure families that cannot be announced, for want of their MSCCK. */
  readonly keyless: readonly Family[];
  readonly steps: readonly Step[];
}

/** An MSCCK is replaced now and then, so only the latest few can matter. */
const MAX_KEY_IDS = 8;
const MAX_TOLD_BEARERS = 1024;
/** A handset that is switched off, or refuses, is not chased for ever about a bearer that is gone. */
const MAX_CANCEL_FAILURES = 8;

/** Compares what a user should know with what they confirmed. No event is needed, so none can be missed. */
export function planFor(situation: Situation): Plan {
  const { user, delivery, coverage, keys, wording, nowMs } = situation;
  const families = coverage.familiesFor(user);
  const wanted = new Set(families.flatMap(({ bearers }) => bearers.map(({ tmgi }) => tmgi)));
  const ended = delivery.bearers.filter(({ tmgi }) => !wanted.has(tmgi));
  // Keys come first: a handset that reports `listening` can then read all that is on the bearer.
  const steps = keySteps(
    situation,
    families.some(({ head }) => head.secure),
  );
  if (ended.length > 0) steps.unshift({ kind: "cancellation", bearers: ended });

  const keyless: Family[] = [];
  for (const family of families) {
    const { head, bearers } = family;
    const versions = head.secure ? neededVersions(keys?.mscck(head.name), nowMs) : [undefined];
    if (versions.length === 0) keyless.push(family);
    const identity = [
      wording.identity,
      user.target,
      head.secure,
      bearers.map(({ name, createTime }) => [name, createTime]),
    ];
    const digest = digestOf([identity, describeFamily(family, wording)]);
    const confirmed = bearers.map(({ tmgi }) =>
      delivery.bearers.find((told) => told.tmgi === tmgi && told.digest === digest),
    );
    // Each SDP replaces the last, so versions go oldest first and the newest is always the last word.
    const missing = versions.findIndex((key) =>
      confirmed.some((told) => !told || (key && !told.keyIds.includes(key.keyId))),
    );
    if (missing >= 0) steps.push({ kind: "announcement", family, digest, key: versions[missing] });
  }
  return { families, keyless, steps };
}

function keySteps({ user, delivery, keys, nowMs }: Situation, needsKeys: boolean): Step[] {
  if (!keys) return [];
  const { service, resource } = user;
  const holds = ({ keyId }: KeyVersion): boolean => delivery.keys.some((held) => held.keyId === keyId);
  const versionsOf = (group: string): KeyVersion[] =>
    group === "" || resource.groups.includes(group) ? neededVersions(keys.musik(service, group), nowMs) : [];
  const defaultKey = versionsOf("").at(-1);
  const isReleased = ({ group }: HeldKey): boolean => group !== "" && versionsOf(group).length === 0;
  const isExpired = (held: HeldKey): boolean =>
    !isReleased(held) && !keys.musik(service, held.group)?.versions.some(({ keyId }) => keyId === held.keyId);

  const steps: Step[] = [];
  const keyIds = delivery.keys.filter(isExpired).map(({ keyId }) => keyId);
  if (keyIds.length > 0) steps.push({ kind: "forgetKeys", keyIds });
  if (!needsKeys) return steps;
  for (const group of ["", ...resource.groups]) {
    const key = versionsOf(group).find((version) => !holds(version));
    if (key) steps.push({ kind: "keyDownload", key, group, releasedGroups: [] });
  }
  const releasedGroups = [...new Set(delivery.keys.filter(isReleased).map(({ group }) => group))];
  if (defaultKey && releasedGroups.length > 0)
    steps.push({ kind: "keyDownload", key: defaultKey, group: "", releasedGroups });
  return steps;
}

/** Equal for steps that would send the same thing. */
export function stepIdentity(step: Step): string {
  if (step.kind === "announcement") return `${step.digest} ${step.key?.keyId}`;
  return step.kind === "keyDownload" ? `${step.key.keyId} ${step.releasedGroups.length}` : step.kind;
}

/** The record while a step's message is on its way: what it overwrites in the handset is in doubt. */
export function beforeStep(delivery: Delivery, step: Step): Delivery {
  if (step.kind === "cancellation")
    return changeTold(delivery, step.bearers, () => ({ digest: "", keyIds: [] }));
  if (step.kind !== "announcement") return delivery;
  const told = step.family.bearers.map(({ name, tmgi, qci }): ToldBearer => {
    const known = delivery.bearers.find((other) => other.tmgi === tmgi);
    if (known?.digest === step.digest) return known;
    const { confirmTime, failure = "" } = known ?? {};
    return { bearer: name, tmgi, qci, digest: "", keyIds: [], confirmTime, failure, cancelFailures: 0 };
  });
  const others = delivery.bearers.filter(({ tmgi }) => !told.some((entry) => entry.tmgi === tmgi));
  return { ...delivery, bearers: [...others, ...told].slice(-MAX_TOLD_BEARERS) };
}

export function afterSuccess(delivery: Delivery, step: Step, now: Date): Delivery {
  switch (step.kind) {
    case "cancellation":
      return { ...delivery, bearers: delivery.bearers.filter((told) => !isAmong(told, step.bearers)) };
    case "announcement":
      return changeTold(delivery, step.family.bearers, ({ keyIds }) => ({
        digest: step.digest,
        keyIds: step.key ? [...keyIds, step.key.keyId].slice(-MAX_KEY_IDS) : [],
        confirmTime: now,
        failure: "",
      }));
    case "keyDownload": {
      const { key, group, releasedGroups } = step;
      const kept = delivery.keys.filter(
        (held) => held.keyId !== key.keyId && !releasedGroups.includes(held.group),
      );
      return { ...delivery, keys: [...kept, { keyId: key.keyId, group }], keyFailure: "" };
    }
    case "forgetKeys":
      return { ...delivery, keys: delivery.keys.filter(({ keyId }) => !step.keyIds.includes(keyId)) };
  }
}

export function afterFailure(delivery: Delivery, step: Step, failure: string): Delivery {
  if (step.kind === "announcement") return changeTold(delivery, step.family.bearers, () => ({ failure }));
  if (step.kind !== "cancellation") return { ...delivery, keyFailure: failure };
  const { bearers } = changeTold(delivery, step.bearers, (told) => ({
    failure,
    cancelFailures: told.cancelFailures + 1,
  }));
  return {
    ...delivery,
    bearers: bearers.filter(({ cancelFailures }) => cancelFailures < MAX_CANCEL_FAILURES),
  };
}

function changeTold(
  delivery: Delivery,
  chosen: readonly { readonly tmgi: string }[],
  change: (told: ToldBearer) => Partial<ToldBearer>,
): Delivery {
  const bearers = delivery.bearers.map((told) =>
    isAmong(told, chosen) ? { ...told, ...change(told) } : told,
  );
  return { ...delivery, bearers };
}

function isAmong({ tmgi }: ToldBearer, bearers: readonly { readonly tmgi: string }[]): boolean {
  return bearers.some((bearer) => bearer.tmgi === tmgi);
}
