import {
  SealedKey,
  type SecurityBusServiceService,
} from "../../lib/api/generated/mcxcast/bus/v1/security.js";
import type { StoredKeyVersion } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import type { BusHandlers } from "../../lib/platform/bus/bus.js";
import { sealMaster } from "../../lib/platform/keyring/sealed-master.js";
import { Sealer } from "../../lib/platform/keyring/sealer.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { defaultCsId, deriveMaster, formatKeyId } from "../../lib/protocol/srtp/index.js";
import type { IndexWear } from "./index-wear.js";
import { isOursToMake, type KeyRecord } from "./key-resource.js";
import { openValue } from "./key-value.js";
import { liveVersions } from "./key-versions.js";
import type { Parts } from "./parts.js";
import type { Settings } from "./settings.js";

const MAX_NAMES = 500;
const MAX_BLOCK = 2 ** 24;

export function busHandlers(
  { shared, metrics }: ServiceContext<Settings>,
  { secrets, vault, keys, marks, delivery }: Parts,
  wear: IndexWear,
): BusHandlers<typeof SecurityBusServiceService> {
  const { transportSecret } = shared.cluster;
  const transport = transportSecret && new Sealer(transportSecret, "transport");
  const blocks = metrics.counter({
    name: "index_blocks_total",
    help: "Blocks of SRTCP indexes given to edges.",
    labels: ["purpose"],
  });
  const messages = metrics.counter({
    name: "key_messages_total",
    help: "MIKEY-SAKKE messages built.",
    labels: ["purpose"],
  });

  function sealForEdge({ name }: KeyRecord, version: StoredKeyVersion): Buffer {
    if (!transport) {
      throw new MbmsError("KEYS_REFUSED", "security gives out no keys until cluster.transportSecret is set");
    }
    return sealMaster(transport, name, deriveMaster(openValue(vault, name, version)));
  }

  function describe(record: KeyRecord, withSecrets: boolean): SealedKey {
    const { name, revision, bearer, group, stored } = record;
    // Edges pass media through untouched, so they never get its keys.
    const withheld = withSecrets && (record.purpose === "gmk" || record.purpose === "pck");
    const versions = (withheld ? [] : liveVersions(stored, Date.now())).map((version) => ({
      keyId: version.keyId,
      sealedMaster: withSecrets ? sealForEdge(record, version) : Buffer.alloc(0),
      activateTime: new Date(version.activateTimeMs),
      expireTime: version.expireTimeMs === undefined ? undefined : new Date(version.expireTimeMs),
    }));
    return { name, revision, purpose: stored.purpose, service: stored.service, bearer, group, versions };
  }

  function findVersion(name: string, keyId: number): [KeyRecord, StoredKeyVersion] | undefined {
    const record = keys.find(name);
    const version = record && liveVersions(record.stored, Date.now()).find((live) => live.keyId === keyId);
    return version && [record, version];
  }

  function requireVersion(name: string, keyId: number): [KeyRecord, StoredKeyVersion] {
    const found = findVersion(keys.require(name).name, keyId);
    if (found) return found;
    throw new MbmsError("KEY_VERSION_NOT_FOUND", `${name} has no live version ${formatKeyId(keyId)}`);
  }

  return {
    async readKeys({ names, allMulticast, withSecrets }) {
      if (names.length > MAX_NAMES)
        throw new MbmsError("REQUEST_TOO_LARGE", `ask for ${MAX_NAMES} keys at most`);
      await secrets.refreshIfPossible();
      const named = names.flatMap((name) => keys.find(name) ?? []);
      const records = new Map(
        [...named, ...(allMulticast ? keys.multicast() : [])].map((key) => [key.name, key]),
      );
      const answer = { keys: [] as SealedKey[], deleted: [] as SealedKey[], unreadable: [] as string[] };
      for (const record of records.values()) {
        const readable =
          !withSecrets || record.stored.versions.every(({ sealedValue }) => vault.canOpen(sealedValue));
        if (readable) answer.keys.push(describe(record, withSecrets));
        else answer.unreadable.push(record.name);
      }
      for (const name of names) {
        const secret = secrets.table.get(name);
        if (secret && !secret.content)
          answer.deleted.push(SealedKey.create({ name, revision: secret.revision }));
      }
      return answer;
    },

    async reserveIndexes({ name, keyId, count, floor }) {
      if (count < 1 || count > MAX_BLOCK) {
        throw new MbmsError("SRTCP_INDEX_INVALID", `a block has 1 to ${MAX_BLOCK} indexes, not ${count}`);
      }
      if (!findVersion(name, keyId)) await secrets.refreshIfPossible();
      const [record, version] = requireVersion(name, keyId);
      const block = await marks.reserve(version.fingerprint, count, floor);
      blocks.inc({ purpose: record.purpose });
      wear.note(name, keyId, block);
      return block;
    },

    async buildKeyMessage({ name, keyId, user }, { signal }) {
      await secrets.refreshIfPossible();
      const [{ purpose, service }, version] = requireVersion(name, keyId);
      if (!isOursToMake(purpose)) throw new MbmsError("KEY_DENIED", "only an MSCCK or a MuSiK is delivered");
      const value = openValue(vault, name, version);
      // A message that lists no crypto session stands for the default profile, and is the simplest to read.
      const csId = value.csId === defaultCsId(purpose, service) ? undefined : value.csId;
      const message = await delivery.build({ ...value, csId }, user, signal);
      messages.inc({ purpose });
      return { message };
    },
  };
}
