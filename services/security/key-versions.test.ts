import fc from "fast-check";
import { expect, test } from "vitest";
import { StoredKey } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { addVersion, liveVersions, revokeVersions } from "./key-versions.js";

const SCHEDULE = { activateDelayMs: 100, overlapMs: 10 };
const value = (keyId: number) => ({
  keyId,
  csId: 9,
  sealedValue: Buffer.of(),
  fingerprint: "",
  generated: true,
});
const times = (key: StoredKey) => key.versions.map((v) => [v.keyId, v.activateTimeMs, v.expireTimeMs]);
const failure = (reason: string) => expect.objectContaining({ reason });

const first = addVersion(StoredKey.create(), value(1), SCHEDULE, 0);
const rotated = addVersion(first, value(2), SCHEDULE, 1000);

test("the first version is active at once, and the next after its delay", () => {
  expect(times(rotated)).toEqual([
    [1, 0, 1110],
    [2, 1100, undefined],
  ]);
  expect([1109, 1110].map((nowMs) => liveVersions(rotated, nowMs).length)).toEqual([2, 1]);
});

test("revoking the version in use brings the pending one forward", () => {
  expect(times(revokeVersions(rotated, 1, 1050))).toEqual([[2, 1050, undefined]]);
});

test("revoking the pending version keeps the one in use", () => {
  expect(times(revokeVersions(rotated, 2, 1050))).toEqual([[1, 0, undefined]]);
});

test("a revoked ID cannot come back, and an unknown one cannot be revoked", () => {
  const revoked = revokeVersions(rotated, undefined, 1050);
  expect(revoked.versions).toEqual([]);
  expect(() => addVersion(revoked, value(1), SCHEDULE, 2000)).toThrow(failure("KEY_ID_IN_USE"));
  expect(() => revokeVersions(rotated, 3, 1050)).toThrow(failure("KEY_VERSION_NOT_FOUND"));
});

test("a fifth live version is refused", () => {
  const full = [3, 4].reduce((key, id) => addVersion(key, value(id), SCHEDULE, 1000), rotated);
  expect(() => addVersion(full, value(5), SCHEDULE, 1000)).toThrow(failure("KEY_VERSIONS_FULL"));
});

test("while a key has versions, one of them is active at every later time", () => {
  const small = fc.nat(5);
  const step = fc.record({
    waitMs: small,
    activateDelayMs: small,
    overlapMs: small,
    revoke: fc.option(small, { freq: 2 }),
  });
  fc.assert(
    fc.property(fc.array(step), (steps) => {
      let [key, nowMs] = [first, 0];
      for (const [place, { waitMs, revoke, ...schedule }] of steps.entries()) {
        nowMs += waitMs;
        const victim = key.versions[revoke ?? -1]?.keyId;
        try {
          key = victim
            ? revokeVersions(key, victim, nowMs)
            : addVersion(key, value(place + 2), schedule, nowMs);
        } catch (error) {
          expect(error).toBeInstanceOf(MbmsError);
        }
        for (let atMs = nowMs; atMs < nowMs + 12 && key.versions.length > 0; atMs++) {
          if (!liveVersions(key, atMs).some((version) => version.activateTimeMs <= atMs))
            throw new Error(`gap at ${atMs}`);
        }
      }
    }),
  );
});
