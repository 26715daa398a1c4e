import type { StoredKey } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import { KEY_CHANGED } from "../../lib/api/topics.js";
import { checkEtag } from "../../lib/platform/grpc/etag.js";
import { isMulticastPurpose } from "../../lib/platform/keyring/held-key.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { formatKeyId, generateTrafficKey, type TrafficKey } from "../../lib/protocol/srtp/index.js";
import type { IndexMarks } from "./index-marks.js";
import {
  digest,
  etagOfKey,
  isOursToMake,
  type KeyRecord,
  type KeyUse,
  keyRecordOf,
  labelOf,
  newStoredKey,
  slotOf,
} from "./key-resource.js";
import { type SealedValue, sealValue } from "./key-value.js";
import { addVersion, liveVersions, revokeVersions } from "./key-versions.js";
import type { Secrets } from "./secrets.js";
import type { Settings } from "./settings.js";
import type { Vault } from "./vault.js";

export interface Creation {
  readonly use: KeyUse;
  /** Left out, one is generated. */
  readonly value?: TrafficKey;
  readonly automatic?: boolean;
  readonly requestId?: string;
}

export interface Rotation {
  /** Given the key, its new value. Left out, one is generated. */
  readonly value?: ((record: KeyRecord) => TrafficKey) | undefined;
  readonly activateDelayMs?: number | undefined;
  readonly overlapMs?: number | undefined;
  readonly requestId?: string;
}

/** What must hold of the stored key at the moment that it is changed. */
export interface Precondition {
  readonly etag: string;
  readonly authorize?: (use: KeyUse) => void;
}

/** Edges read them all in one message. */
const MAX_MULTICAST_KEYS = 1500;
const MAX_REQUESTS = 8;
const AT_ONCE = { activateDelayMs: 0, overlapMs: 0 };

/** The life of keys: made or imported, rotated, revoked, deleted. */
export class Keys {
  readonly #context: ServiceContext<Settings>;
  readonly #secrets: Secrets;
  readonly #vault: Vault;
  readonly #marks: IndexMarks;
  readonly #multicast = new Map<string, KeyRecord>();

  constructor(
    context: ServiceContext<Settings>,
    parts: { secrets: Secrets; vault: Vault; marks: IndexMarks },
  ) {
    this.#context = context;
    this.#secrets = parts.secrets;
    this.#vault = parts.vault;
    this.#marks = parts.marks;
    parts.secrets.table.onChange((secret) => {
      const record = keyRecordOf(secret);
      if (record && isMulticastPurpose(record.purpose)) this.#multicast.set(secret.name, record);
      else this.#multicast.delete(secret.name);
    });
  }

  /** As last read. */
  find(name: string): KeyRecord | undefined {
    return keyRecordOf(this.#secrets.table.live.get(name));
  }

  require(name: string): KeyRecord {
    const record = this.find(name);
    if (!record) throw new MbmsError("KEY_NOT_FOUND", `there is no key ${JSON.stringify(name)}`);
    return record;
  }

  all(): KeyRecord[] {
    return [...this.#secrets.table.live.values()].flatMap((secret) => keyRecordOf(secret) ?? []);
  }

  multicast(): KeyRecord[] {
    return [...this.#multicast.values()];
  }

  async create(
    name: string,
    { use, value, automatic = false, requestId = "" }: Creation,
  ): Promise<KeyRecord> {
    const sealed = this.#seal(name, use, value);
    await this.#change(name, value ? "imported" : "generated", (current, nowMs) => {
      if (current) {
        const sameUse = slotOf(current) === slotOf(use) && current.service === use.service;
        if (sameUse && isRepeat(current, sealed, requestId, nowMs)) return "unchanged";
        throw new MbmsError("KEY_EXISTS", `${name} exists: rotate it to give it another value`);
      }
      this.#checkRoom(use);
      this.#checkKeyIdIsFree(use, sealed.keyId);
      return noteRequest(addVersion(newStoredKey(use, automatic, nowMs), sealed, AT_ONCE, nowMs), requestId);
    });
    return this.require(name);
  }

  async rotate(name: string, rotation: Rotation, precondition: Precondition): Promise<KeyRecord> {
    const { requestId = "" } = rotation;
    const defaults = this.#context.settings.rotation;
    await this.#change(name, "rotated", (_, nowMs) => {
      const current = this.require(name);
      precondition.authorize?.(current);
      const sealed = this.#seal(name, current, rotation.value?.(current));
      if (isRepeat(current, sealed, requestId, nowMs)) return "unchanged";
      checkEtag(precondition.etag, etagOfKey(current));

      const schedule = {
        activateDelayMs: rotation.activateDelayMs ?? (isOursToMake(current.purpose) ? defaults.delivery : 0),
        overlapMs: rotation.overlapMs ?? defaults.overlap,
      };
      const rotated = addVersion(current.stored, sealed, schedule, nowMs);
      this.#checkKeyIdIsFree(current, sealed.keyId);
      return noteRequest(rotated, requestId);
    });
    return this.require(name);
  }

  async revoke(name: string, version: number | undefined, precondition: Precondition): Promise<KeyRecord> {
    const summary = version === undefined ? "revoked" : `version ${formatKeyId(version)} revoked`;
    await this.#change(name, summary, (_, nowMs) => {
      const { stored } = this.#check(name, precondition);
      const revoked = revokeVersions(stored, version, nowMs);
      return revoked.versions.length === stored.versions.length ? "unchanged" : revoked;
    });
    return this.require(name);
  }

  async delete(name: string, allowMissing: boolean, precondition: Precondition): Promise<void> {
    await this.#change(name, "deleted", (current) => {
      if (!current && allowMissing) return "unchanged";
      this.#check(name, precondition);
      return "deleted";
    });
  }

  async #change(
    name: string,
    summary: string,
    decide: (current: KeyRecord | undefined, nowMs: number) => StoredKey | "unchanged" | "deleted",
  ): Promise<void> {
    let before: KeyRecord | undefined;
    const written = await this.#secrets.change(name, (secret) => {
      before = keyRecordOf(secret);
      const decision = decide(before, Date.now());
      if (decision === "unchanged") return undefined;
      if (decision === "deleted") return { content: undefined };
      const content = { $case: "key", value: decision } as const;
      return { content, guarded: isMulticastPurpose(keyRecordOf({ name, revision: 0n, content })?.purpose) };
    });
    if (!written) return;

    const { bus, events, log } = this.#context;
    const after = keyRecordOf(written);
    const newest = after?.stored.versions.at(-1);
    const purpose = (after ?? before)?.purpose;
    if (newest && purpose !== "gmk" && purpose !== "pck") {
      await this.#marks
        .settle(newest.fingerprint)
        .catch((error: unknown) =>
          log.debug({ err: error, key: name }, "a high-water mark will be stored later"),
        );
    }
    bus.publish(KEY_CHANGED, { name, multicast: isMulticastPurpose(purpose) });
    const detail = after ? {} : { detail: { $case: "deleted", value: {} } as const };
    events.publish({
      resource: name,
      summary: `${purpose ? labelOf(purpose) : "key"} ${summary}`,
      ...detail,
    });
  }

  #check(name: string, { etag, authorize }: Precondition): KeyRecord {
    const record = this.require(name);
    authorize?.(record);
    checkEtag(etag, etagOfKey(record));
    return record;
  }

  #seal(name: string, { purpose, service }: KeyUse, value: TrafficKey | undefined): SealedValue {
    if (value) return sealValue(this.#vault, name, value, false);
    if (!isOursToMake(purpose)) {
      throw new MbmsError(
        "KEY_INVALID",
        `only an MSCCK or a MuSiK can be generated: give the ${labelOf(purpose)}'s value`,
      );
    }
    const csId = this.#context.settings.csIds[purpose][service];
    return sealValue(this.#vault, name, { ...generateTrafficKey(purpose, service), csId }, true);
  }

  #checkRoom(use: KeyUse): void {
    const { maxKeys } = this.#context.settings;
    if (this.#secrets.table.live.size >= maxKeys) {
      throw new MbmsError("KEYS_FULL", `${maxKeys} keys are stored: delete some or raise security.maxKeys`);
    }
    if (!isMulticastPurpose(use.purpose)) return;
    const rival = this.multicast().find((record) => slotOf(record) === slotOf(use));
    if (rival) {
      const owner = use.bearer || use.group || use.service;
      throw new MbmsError(
        "KEY_EXISTS",
        `${rival.name} is the ${labelOf(use.purpose)} of ${owner}: rotate that key`,
      );
    }
    if (this.#multicast.size >= MAX_MULTICAST_KEYS) {
      throw new MbmsError("KEYS_FULL", `${MAX_MULTICAST_KEYS} multicast keys are stored: delete some`);
    }
  }

  /** A handset holds many multicast keys and tells them apart by ID alone. */
  #checkKeyIdIsFree({ purpose }: KeyUse, keyId: number): void {
    if (!isMulticastPurpose(purpose)) return;
    const rival = this.multicast().find(({ stored }) =>
      stored.versions.some((version) => version.keyId === keyId),
    );
    if (rival) throw new MbmsError("KEY_ID_IN_USE", `${rival.name} has the ID ${formatKeyId(keyId)}`);
  }
}

function isRepeat({ stored }: KeyRecord, value: SealedValue, requestId: string, nowMs: number): boolean {
  if (requestId !== "" && stored.requests.includes(digest(requestId))) return true;
  return liveVersions(stored, nowMs).some(({ fingerprint }) => fingerprint === value.fingerprint);
}

function noteRequest(key: StoredKey, requestId: string): StoredKey {
  return requestId === ""
    ? key
    : { ...key, requests: [...key.requests, digest(requestId)].slice(-MAX_REQUESTS) };
}
