import type { Leg as LegSpec } from "../../../lib/api/generated/mcxcast/v1/session.js";
import { parseName } from "../../../lib/platform/grpc/names.js";
import type { LegKey } from "../../../lib/platform/keyring/index.js";
import { checkReachable, connectLeg, remotesFor } from "../call/leg-spec.js";
import type { Leg } from "../plane/leg.js";

const MAX_REMEMBERED_REQUESTS = 8;

/** Gives legs new peers and keys, all or nothing: only once every check has passed and `commit` has. */
export async function changeLegs(
  changes: readonly (readonly [Leg, LegSpec | undefined])[],
  commit: () => Promise<void>,
): Promise<void> {
  const keys = new Map<Leg, LegKey | undefined>();
  try {
    for (const [leg, spec] of changes) {
      const remotes = remotesFor(leg, spec);
      checkReachable(leg.call.edge, leg.side, remotes);
      leg.check(remotes);
      keys.set(leg, await keyFor(leg, spec?.key ?? ""));
    }
    await commit();
  } catch (error) {
    for (const [leg, key] of keys) if (key !== leg.key) key?.release();
    throw error;
  }
  for (const [leg, spec] of changes) connectLeg(leg, spec, keys.get(leg));
}

/** The latest request IDs, with this one. */
export function remember(requestIds: readonly string[], requestId: string): readonly string[] {
  return requestId === "" ? requestIds : [...requestIds, requestId].slice(-MAX_REMEMBERED_REQUESTS);
}

/** A leg that keeps its key keeps its replay windows. */
async function keyFor(leg: Leg, name: string): Promise<LegKey | undefined> {
  if (name === "") return undefined;
  if (name === leg.key?.name) return leg.key;
  parseName("keys/{key}", name);
  return leg.call.edge.keyring.retain(name, leg.side === "client" ? "csk" : "spk");
}
