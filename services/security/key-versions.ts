// A key's versions over time. Pure: each function returns the key as it is to be stored.

import type { StoredKey, StoredKeyVersion } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { formatKeyId } from "../../lib/protocol/srtp/key-id.js";
import type { SealedValue } from "./key-value.js";

export const MAX_VERSIONS = 4;
const MAX_RETIRED = 32;

export interface Schedule {
  readonly activateDelayMs: number;
  readonly overlapMs: number;
}

export function liveVersions(key: StoredKey, nowMs: number): StoredKeyVersion[] {
  return key.versions.filter(({ expireTimeMs }) => expireTimeMs === undefined || nowMs < expireTimeMs);
}

export function addVersion(key: StoredKey, value: SealedValue, schedule: Schedule, nowMs: number): StoredKey {
  if (key.retiredKeyIds.includes(value.keyId) || key.versions.some(({ keyId }) => keyId === value.keyId)) {
    throw new MbmsError(
      "KEY_ID_IN_USE",
      `this key has had the ID ${formatKeyId(value.keyId)}: a new value needs a new ID`,
    );
  }
  const live = liveVersions(key, nowMs);
  const activateTimeMs = live.length === 0 ? nowMs : nowMs + schedule.activateDelayMs;
  const endMs = activateTimeMs + schedule.overlapMs;
  const earlier = live.map((version) => ({
    ...version,
    expireTimeMs: Math.min(version.expireTimeMs ?? endMs, endMs),
  }));
  const versions = liveVersions({ ...key, versions: [...earlier, { ...value, activateTimeMs }] }, nowMs);
  if (versions.length > MAX_VERSIONS) {
    throw new MbmsError(
      "KEY_VERSIONS_FULL",
      `the key has ${MAX_VERSIONS} versions: revoke one or wait until one expires`,
    );
  }
  return withVersions(key, versions);
}

/** What is left closes the gap: the oldest version is active, and the newest does not expire. */
export function revokeVersions(key: StoredKey, only: number | undefined, nowMs: number): StoredKey {
  if (
    only !== undefined &&
    ![...key.retiredKeyIds, ...key.versions.map(({ keyId }) => keyId)].includes(only)
  ) {
    throw new MbmsError("KEY_VERSION_NOT_FOUND", `the key has no version ${formatKeyId(only)}`);
  }
  const left = liveVersions(key, nowMs).filter(({ keyId }) => only !== undefined && keyId !== only);
  const versions = left.map((version, place) => {
    const successor = left[place + 1];
    return {
      ...version,
      activateTimeMs: place === 0 ? Math.min(version.activateTimeMs, nowMs) : version.activateTimeMs,
      expireTimeMs: successor && Math.max(version.expireTimeMs ?? 0, successor.activateTimeMs),
    };
  });
  return withVersions(key, versions);
}

function withVersions(key: StoredKey, versions: StoredKeyVersion[]): StoredKey {
  const gone = key.versions
    .map(({ keyId }) => keyId)
    .filter((id) => !versions.some(({ keyId }) => keyId === id));
  return { ...key, versions, retiredKeyIds: [...key.retiredKeyIds, ...gone].slice(-MAX_RETIRED) };
}
