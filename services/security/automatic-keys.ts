import { randomUUID } from "node:crypto";
import type { Bearer } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import type { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import { serviceKindFromProto } from "../../lib/platform/grpc/values.js";
import { inBatches } from "../../lib/platform/keyring/in-batches.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { chooseName, digest, etagOfKey, type KeyUse, slotOf, slotSuffix } from "./key-resource.js";
import type { Keys } from "./keys.js";

/** An MSCCK for each secure general purpose subchannel, and a default MuSiK for each service in use. */
export function keysNeededBy(bearers: readonly Bearer[]): KeyUse[] {
  const uses = bearers
    .filter(({ secure }) => secure)
    .flatMap((bearer): KeyUse[] => {
      const service = serviceKindFromProto(bearer.service);
      const musik = { purpose: "musik", service, bearer: "", group: "" } as const;
      return bearer.generalPurposeBearer === ""
        ? [musik, { ...musik, purpose: "mscck", bearer: bearer.name }]
        : [musik];
    });
  return [...new Map(uses.map((use) => [slotOf(use), use])).values()];
}

/** Makes the keys that are missing, and deletes those that it made for bearers that are gone. */
export async function provideKeys(keys: Keys, bearers: BearerDirectory): Promise<void> {
  const filled = new Set(keys.multicast().map(slotOf));
  const missing = keysNeededBy(bearers.all()).filter((use) => !filled.has(slotOf(use)));
  await inBatches(missing, 1, async (use) => {
    const usual = chooseName("", use.purpose, slotSuffix(use));
    const name = keys.find(usual) ? chooseName("", use.purpose, digest(randomUUID())) : usual;
    await keys.create(name, { use, automatic: true }).catch(unlessAnotherReplicaWon);
  });

  const candidates = keys
    .multicast()
    .filter(({ purpose, stored }) => purpose === "mscck" && stored.automatic);
  const orphans = (): typeof candidates => {
    const needed = new Set(keysNeededBy(bearers.all()).map(slotOf));
    return candidates.filter((record) => !needed.has(slotOf(record)));
  };
  if (orphans().length === 0) return;
  // Another replica may have made the key for a bearer that this one has not seen yet.
  await bearers.refresh();
  await inBatches(orphans(), 1, (record) =>
    keys.delete(record.name, true, { etag: etagOfKey(record) }).catch(unlessAnotherReplicaWon),
  );
}

export function unlessAnotherReplicaWon(error: unknown): void {
  if (!(error instanceof MbmsError && ["KEY_EXISTS", "ETAG_CONFLICT"].includes(error.reason))) throw error;
}
