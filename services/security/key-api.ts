import type { Duration } from "../../lib/api/generated/google/protobuf/duration.js";
import { Key, type KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import type { Caller, GrpcHandlers } from "../../lib/platform/grpc/handlers.js";
import { required } from "../../lib/platform/grpc/names.js";
import { pageOf } from "../../lib/platform/grpc/paging.js";
import { durationToMs } from "../../lib/platform/grpc/values.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { formatKeyId, parseKeyId } from "../../lib/protocol/srtp/index.js";
import {
  chooseName,
  describeKey,
  isOursToMake,
  type KeyRecord,
  type KeyUse,
  labelOf,
  readKeyName,
  readPurpose,
  readUse,
  readValue,
  slotSuffix,
} from "./key-resource.js";
import type { Precondition } from "./keys.js";
import type { Parts } from "./parts.js";
import { rewrap } from "./rewrap.js";

const MAX_DELAY_MS = 366 * 86_400_000;

export function keyHandlers({
  settings,
  secrets,
  vault,
  keys,
  delivery,
}: Parts): GrpcHandlers<typeof KeyServiceService> {
  const describe = (record: KeyRecord): Key => describeKey(record, Date.now());
  return {
    importKey: {
      role: "call-control",
      async handle(request, { caller }) {
        const given = required(request.value, "value");
        const use = readUse(request.key ?? Key.create(), given);
        authorize(caller, use);
        const value = readValue(given, use, settings.csIds);
        const name = chooseName(request.keyId, use.purpose, formatKeyId(value.keyId));
        return describe(await keys.create(name, { use, value }));
      },
    },
    generateKey: {
      role: "operator",
      async handle({ keyId, key, requestId }) {
        const use = readUse(required(key, "key"));
        return describe(
          await keys.create(chooseName(keyId, use.purpose, slotSuffix(use)), { use, requestId }),
        );
      },
    },
    getKey: {
      role: "viewer",
      async handle(request) {
        const name = readKeyName(request.name);
        await secrets.refresh();
        return describe(keys.require(name));
      },
    },
    listKeys: {
      role: "viewer",
      async handle(request) {
        const purpose = readPurpose(request.purpose);
        await secrets.refresh();
        const matching = keys.all().filter((record) => !purpose || record.purpose === purpose);
        const { items, nextPageToken } = pageOf(matching, request, ({ name }) => name);
        return { keys: items.map(describe), nextPageToken };
      },
    },
    rotateKey: {
      role: "call-control",
      async handle({ name, value, activateDelay, overlap, etag, requestId }, { caller }) {
        const rotation = {
          value: value && ((record: KeyRecord) => readValue(value, record, settings.csIds)),
          activateDelayMs: readDelay(activateDelay, "activate_delay"),
          overlapMs: readDelay(overlap, "overlap"),
          requestId,
        };
        return describe(await keys.rotate(readKeyName(name), rotation, preconditionOf(caller, etag)));
      },
    },
    revokeKey: {
      role: "call-control",
      async handle({ name, version, etag }, { caller }) {
        const keyId = version === "" ? undefined : parseKeyId(version);
        return describe(await keys.revoke(readKeyName(name), keyId, preconditionOf(caller, etag)));
      },
    },
    deleteKey: {
      role: "call-control",
      async handle({ name, etag, allowMissing }, { caller }) {
        await keys.delete(readKeyName(name), allowMissing, preconditionOf(caller, etag));
        return {};
      },
    },
    importKmsMaterial: {
      role: "operator",
      async handle({ material }, { signal }) {
        await delivery.importMaterial(required(material, "material"), signal);
        return delivery.describeMaterial();
      },
    },
    getKmsMaterial: {
      role: "viewer",
      async handle() {
        await secrets.refresh();
        return delivery.describeMaterial();
      },
    },
    rewrapKeys: { role: "operator", handle: (_, { signal }) => rewrap(secrets, vault, signal) },
  };
}

/** Call control handles the keys that reach it in SIP. Those that all calls share are the operator's. */
function authorize({ role }: Caller, { purpose }: KeyUse): void {
  if (role !== "operator" && (purpose === "spk" || isOursToMake(purpose))) {
    throw new MbmsError(
      "KEY_DENIED",
      `only an operator may change a key whose purpose is ${labelOf(purpose)}`,
    );
  }
}

function preconditionOf(caller: Caller, etag: string): Precondition {
  return { etag, authorize: (use) => authorize(caller, use) };
}

function readDelay(duration: Duration | undefined, field: string): number | undefined {
  const delayMs = duration && durationToMs(duration);
  if (delayMs === undefined || (delayMs >= 0 && delayMs <= MAX_DELAY_MS)) return delayMs;
  throw new MbmsError("KEY_INVALID", `${field} must be from 0 to 366 days`);
}
