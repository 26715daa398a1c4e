import type { SealedKey } from "../../api/generated/mcxcast/bus/v1/security.js";
import { MbmsError } from "../../protocol/errors.js";
import type { ServiceKind } from "../../protocol/service-kind.js";
import { KEY_PURPOSES, type KeyPurpose } from "../../protocol/srtp/index.js";
import { serviceKindFromProto } from "../grpc/values.js";
import { HeldVersion, type IndexSource } from "./held-version.js";
import { openMaster } from "./sealed-master.js";
import type { Sealer } from "./sealer.js";

export function isMulticastPurpose(purpose: KeyPurpose | undefined): boolean {
  return purpose === "mscck" || purpose === "musik" || purpose === "mkfc";
}

/** What a multicast key is for. At most one key fills each slot. */
export function multicastSlot(purpose: KeyPurpose, service: ServiceKind, bearerOrGroup: string): string {
  return purpose === "mscck" ? `mscck ${bearerOrGroup}` : `${purpose} ${service} ${bearerOrGroup}`;
}

/** What an edge knows about one name. It changes only on a newer word from `security`. */
export class HeldKey {
  readonly name: string;
  /** The legs that use it. */
  users = 0;
  releasedAtMs = 0;
  revision = 0n;
  /** Unknown until it has been read, and again once it is deleted. */
  purpose: KeyPurpose | undefined;
  slot: string | undefined;
  versions: readonly HeldVersion[] = [];

  constructor(name: string) {
    this.name = name;
  }

  /** Returns whether anything changed. */
  update(key: SealedKey, sealer: Sealer, source: IndexSource): boolean {
    const purpose = KEY_PURPOSES[key.purpose];
    if (key.revision <= this.revision || !purpose) return false;
    this.versions = key.versions.map(({ keyId, sealedMaster, activateTime, expireTime }) => {
      const master = openMaster(sealer, this.name, keyId, sealedMaster);
      if (!master) {
        throw new MbmsError(
          "KEYS_REFUSED",
          `cannot open ${this.name}: cluster.transportSecret differs between this edge and security`,
        );
      }
      const version =
        this.versions.find((held) => held.hasMaster(master)) ??
        new HeldVersion(this.name, purpose, master, source);
      version.activateAtMs = activateTime?.getTime() ?? 0;
      version.expireAtMs = expireTime?.getTime() ?? Number.POSITIVE_INFINITY;
      return version;
    });
    this.revision = key.revision;
    this.purpose = purpose;
    this.slot = isMulticastPurpose(purpose)
      ? multicastSlot(purpose, serviceKindFromProto(key.service), key.bearer || key.group)
      : undefined;
    return true;
  }

  /** Returns whether anything changed. */
  delete(revision: bigint): boolean {
    if (revision <= this.revision) return false;
    this.revision = revision;
    this.purpose = undefined;
    this.slot = undefined;
    this.versions = [];
    return true;
  }

  dropExpired(nowMs: number): void {
    // A sole version has no successor, and so no end.
    if (this.versions.length < 2) return;
    this.versions = this.versions.filter((version) => nowMs < version.expireAtMs);
  }

  /**
   * The newest active version that has indexes. Its predecessor covers the wait for them. The oldest
   * counts as active whatever the clock says, since the clock of `security` may be ahead of ours.
   */
  sender(nowMs: number): HeldVersion | undefined {
    return this.versions.findLast(
      (version, place) =>
        version.ready && nowMs < version.expireAtMs && (place === 0 || version.activateAtMs <= nowMs),
    );
  }
}
