// Between KeyService's messages and stored keys. Requests are validated here, once.

import { createHash } from "node:crypto";
import type { StoredKey, StoredSecret } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import { type Key, Key_Purpose, Key_State, type KeyValue } from "../../lib/api/generated/mcxcast/v1/key.js";
import { checkId, parseName } from "../../lib/platform/grpc/names.js";
import { serviceKindFromProto, serviceKindToProto } from "../../lib/platform/grpc/values.js";
import { multicastSlot } from "../../lib/platform/keyring/held-key.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import type { ServiceKind } from "../../lib/protocol/service-kind.js";
import { canonicalUri } from "../../lib/protocol/sip/uri.js";
import {
  checkTrafficKey,
  formatKeyId,
  KEY_PURPOSES,
  type KeyPurpose,
  parseKeyId,
  purposeOfKeyId,
  type TrafficKey,
} from "../../lib/protocol/srtp/index.js";
import { liveVersions } from "./key-versions.js";
import type { Settings } from "./settings.js";

/** What a key is for. It never changes. */
export interface KeyUse {
  readonly purpose: KeyPurpose;
  readonly service: ServiceKind;
  readonly bearer: string;
  readonly group: string;
}

export interface KeyRecord extends KeyUse {
  readonly name: string;
  readonly revision: bigint;
  readonly stored: StoredKey;
}

const PURPOSES = {
  gmk: Key_Purpose.GMK,
  pck: Key_Purpose.PCK,
  csk: Key_Purpose.CSK,
  spk: Key_Purpose.SPK,
  mkfc: Key_Purpose.MKFC,
  mscck: Key_Purpose.MSCCK,
  musik: Key_Purpose.MUSIK,
} as const;

/** Edges read all multicast keys in one message. */
const MAX_GROUP_LENGTH = 256;
const MAX_ID_LENGTH = 63;

export function labelOf(purpose: KeyPurpose): string {
  return purpose === "musik" ? "MuSiK" : purpose.toUpperCase();
}

/** Whether the participating function chooses such keys and delivers them. */
export function isOursToMake(purpose: KeyPurpose): boolean {
  return purpose === "mscck" || purpose === "musik";
}

export function slotOf({ purpose, service, bearer, group }: KeyUse): string {
  return multicastSlot(purpose, service, bearer || group);
}

export function keyRecordOf(secret: StoredSecret | undefined): KeyRecord | undefined {
  if (secret?.content?.$case !== "key") return undefined;
  const stored = secret.content.value;
  const purpose = KEY_PURPOSES[stored.purpose];
  const { name, revision } = secret;
  const { bearer, group } = stored;
  return (
    purpose && {
      name,
      revision,
      stored,
      purpose,
      service: serviceKindFromProto(stored.service),
      bearer,
      group,
    }
  );
}

export function newStoredKey(
  { purpose, service, bearer, group }: KeyUse,
  automatic: boolean,
  nowMs: number,
): StoredKey {
  return {
    purpose: KEY_PURPOSES.indexOf(purpose),
    service: serviceKindToProto(service),
    bearer,
    group,
    automatic,
    createTimeMs: nowMs,
    versions: [],
    retiredKeyIds: [],
    requests: [],
  };
}

export function etagOfKey({ revision }: KeyRecord): string {
  return revision.toString(36);
}

export function describeKey(record: KeyRecord, nowMs: number): Key {
  const { name, bearer, group, stored } = record;
  const versions = liveVersions(stored, nowMs).map(({ keyId, csId, activateTimeMs, expireTimeMs }) => ({
    keyId: formatKeyId(keyId),
    csId,
    activateTime: new Date(activateTimeMs),
    expireTime: expireTimeMs === undefined ? undefined : new Date(expireTimeMs),
  }));
  return {
    name,
    purpose: PURPOSES[record.purpose],
    service: stored.service,
    bearer,
    group,
    state: versions.length > 0 ? Key_State.ACTIVE : Key_State.REVOKED,
    versions,
    automatic: stored.automatic,
    createTime: new Date(stored.createTimeMs),
    etag: etagOfKey(record),
  };
}

export function readPurpose(purpose: Key_Purpose): KeyPurpose | undefined {
  const known = KEY_PURPOSES.find((candidate) => PURPOSES[candidate] === purpose);
  if (known || purpose === Key_Purpose.PURPOSE_UNSPECIFIED) return known;
  throw new MbmsError("KEY_INVALID", `key purpose ${purpose} is not known`);
}

/** Without a purpose of its own, the key takes the one in the value's ID. */
export function readUse(key: Key, value?: KeyValue): KeyUse {
  const purpose = readPurpose(key.purpose) ?? (value && purposeOfKeyId(parseKeyId(value.keyId)));
  const refuse = (message: string): MbmsError => new MbmsError("KEY_INVALID", message);
  if (!purpose) throw refuse("key.purpose is required");

  const label = labelOf(purpose);
  if (purpose === "mscck") {
    if (key.bearer === "") throw refuse("an MSCCK needs key.bearer");
    parseName("bearers/{bearer}", key.bearer);
  } else if (key.bearer !== "") {
    throw refuse(`key.bearer is only for an MSCCK, and this key's purpose is ${label}`);
  }
  if (purpose === "mkfc" && key.group === "") throw refuse("an MKFC needs key.group");
  if (key.group !== "" && !["gmk", "mkfc", "musik"].includes(purpose)) {
    throw refuse(`key.group is only for a GMK, an MKFC or a MuSiK, and this key's purpose is ${label}`);
  }
  if (Buffer.byteLength(key.group) > MAX_GROUP_LENGTH)
    throw refuse(`key.group is over ${MAX_GROUP_LENGTH} octets`);
  const group = key.group && canonicalUri(key.group);
  return { purpose, service: serviceKindFromProto(key.service), bearer: key.bearer, group };
}

export function readValue(
  value: KeyValue,
  { purpose, service }: KeyUse,
  csIds: Settings["csIds"],
): TrafficKey {
  const keyId = parseKeyId(value.keyId);
  if (purposeOfKeyId(keyId) !== purpose) {
    const tag = KEY_PURPOSES.indexOf(purpose);
    throw new MbmsError(
      "KEY_INVALID",
      `${labelOf(purpose)} IDs begin with ${tag}, and ${formatKeyId(keyId)} does not`,
    );
  }
  const traffic = { key: value.key, keyId, rand: value.rand, csId: value.csId ?? csIds[purpose][service] };
  checkTrafficKey(traffic);
  return traffic;
}

export function readKeyName(name: string): string {
  return `keys/${parseName("keys/{key}", name).key}`;
}

/** The name that was asked for, or else the purpose followed by `suffix`. */
export function chooseName(id: string, purpose: KeyPurpose, suffix: string): string {
  if (id !== "") return `keys/${checkId(id, "key_id")}`;
  const plain = `${purpose}-${suffix}`;
  return `keys/${plain.length <= MAX_ID_LENGTH ? plain : `${purpose}-${digest(suffix)}`}`;
}

/** What tells one MSCCK or MuSiK from the others, as the end of a name. */
export function slotSuffix({ service, bearer, group }: KeyUse): string {
  if (bearer !== "") return bearer.slice("bearers/".length);
  return group === "" ? service : `${service}-${digest(group)}`;
}

export function digest(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 16);
}
