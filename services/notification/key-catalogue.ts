import type { SealedKey } from "../../lib/api/generated/mcxcast/bus/v1/security.js";
import { serviceKindFromProto } from "../../lib/platform/grpc/values.js";
import type { ServiceKind } from "../../lib/protocol/service-kind.js";
import { KEY_PURPOSES } from "../../lib/protocol/srtp/index.js";

/** One version of a named key. */
export interface KeyVersion {
  readonly name: string;
  readonly keyId: number;
}

/** The MSCCKs and MuSiKs at one moment. */
export class KeyCatalogue {
  readonly #mscck = new Map<string, SealedKey>();
  readonly #musik = new Map<string, SealedKey>();

  constructor(keys: readonly SealedKey[]) {
    for (const key of keys) {
      const purpose = KEY_PURPOSES[key.purpose];
      if (purpose === "mscck") this.#mscck.set(key.bearer, key);
      if (purpose === "musik") this.#musik.set(`${serviceKindFromProto(key.service)} ${key.group}`, key);
    }
  }

  mscck(bearer: string): SealedKey | undefined {
    return this.#mscck.get(bearer);
  }

  /** The empty group has the default MuSiK. */
  musik(service: ServiceKind, group: string): SealedKey | undefined {
    return this.#musik.get(`${service} ${group}`);
  }
}

/** What a handset needs: the version in force, then those that will follow it. */
export function neededVersions(key: SealedKey | undefined, nowMs: number): KeyVersion[] {
  if (!key) return [];
  const inForce = key.versions.findLastIndex(({ activateTime }) => (activateTime?.getTime() ?? 0) <= nowMs);
  return key.versions.slice(Math.max(inForce, 0)).map(({ keyId }) => ({ name: key.name, keyId }));
}
