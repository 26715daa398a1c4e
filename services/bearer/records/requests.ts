import type { SuspendBearerRequest } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import type {
  Bearer,
  CreateBearerRequest,
  DeleteBearerRequest,
  UpdateBearerRequest,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { checkEtag } from "../../../lib/platform/grpc/etag.js";
import { applyFieldMask, type MaskRules } from "../../../lib/platform/grpc/field-mask.js";
import { checkId, idFromRequest, parseName, required } from "../../../lib/platform/grpc/names.js";
import { durationToMs } from "../../../lib/platform/grpc/values.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { digestOf } from "./digest.js";
import { addBearer, changeBearer, type Rules, removeBearer } from "./edits.js";
import { type BearerRecord, present } from "./present.js";
import type { Draft } from "./snapshot.js";

// What each request does to the table.

const REMEMBERED_UPDATES = 32;
const MAX_HOLD_OFF_MS = 86_400_000;

const MASK: MaskRules = {
  mutable: [
    "tmgi",
    "service_areas",
    "qci",
    "bitrate_bps",
    "multicast",
    "mb2u",
    "mb2c",
    "general_purpose_subchannel",
    "subchannel_range",
    "layout",
    "full_policy",
    "fec",
    "secure",
    "mtu",
    "frequency",
  ],
  immutable: ["service", "general_purpose_bearer"],
  ignored: ["name", "state", "state_detail", "capacity", "declared", "create_time", "update_time", "etag"],
};

export function checkName(name: string): string {
  parseName("bearers/{bearer}", name);
  return name;
}

export function createBearer(draft: Draft, request: CreateBearerRequest, rules: Rules): Bearer {
  const name = `bearers/${checkId(request.bearerId || idFromRequest(request.requestId), "bearer_id")}`;
  const given = required(request.bearer, "bearer");
  const createRequest = request.requestId && digestOf(request.requestId);
  const existing = draft.record(name);
  if (existing) {
    if (createRequest && existing.createRequest === createRequest) return present(existing);
    throw new MbmsError(
      "BEARER_EXISTS",
      `${name} ${existing.deletingSinceMs ? "is still being deleted" : "exists"}`,
    );
  }
  if (createRequest && draft.entries.get(name)?.createRequest === createRequest) {
    throw new MbmsError("BEARER_NOT_FOUND", `this request created ${name}, which has since been deleted`);
  }
  return addBearer(draft, { ...given, name }, rules, { createRequest });
}

export function updateBearer(draft: Draft, request: UpdateBearerRequest, rules: Rules): Bearer {
  const update = required(request.bearer, "bearer");
  const record = draft.require(checkName(update.name));
  const digests = request.requestId ? [digestOf(request.requestId)] : [];
  if (digests.some((digest) => record.updateRequests.includes(digest))) return present(record);
  checkEditable(record, update.etag);
  const wanted = applyFieldMask(record.spec, update, request.updateMask, MASK);
  const updateRequests = [...record.updateRequests, ...digests].slice(-REMEMBERED_UPDATES);
  return changeBearer(draft, record, keepingAddresses(wanted, record.spec), rules, { updateRequests });
}

export function deleteBearer(draft: Draft, request: DeleteBearerRequest, rules: Rules): void {
  if (!draft.record(checkName(request.name)) && request.allowMissing) return;
  const record = draft.require(request.name);
  if (record.deletingSinceMs) return;
  checkEditable(record, request.etag);
  removeBearer(draft, record, rules);
}

export function suspendBearer(draft: Draft, { name, holdOff }: SuspendBearerRequest): void {
  const record = draft.require(checkName(name));
  const holdOffMs = Math.min(durationToMs(holdOff), MAX_HOLD_OFF_MS);
  const suspendedUntilMs = holdOffMs > 0 ? draft.nowMs + holdOffMs : 0;
  // A whole cell reports at once, and one write does for all of them.
  if (Math.abs(suspendedUntilMs - record.suspendedUntilMs) <= holdOffMs / 10) return;
  draft.put({ ...record, suspendedUntilMs });
}

/** What was chosen at creation stays when a change leaves it out, since handsets are listening there. */
export function keepingAddresses(wanted: Bearer, current: Bearer): Bearer {
  const [general, range] = [current.generalPurposeSubchannel, current.subchannelRange];
  const address = wanted.generalPurposeSubchannel?.address || general?.address || "";
  return {
    ...wanted,
    generalPurposeSubchannel: general
      ? {
          address,
          port: wanted.generalPurposeSubchannel?.port || general.port,
          ssrc: wanted.generalPurposeSubchannel?.ssrc || general.ssrc,
        }
      : wanted.generalPurposeSubchannel,
    subchannelRange: wanted.subchannelRange ?? (general && address !== general.address ? undefined : range),
  };
}

function checkEditable(record: BearerRecord, etag: string): void {
  if (record.declaration) {
    throw new MbmsError(
      "DECLARED_BEARER_REFUSED",
      `${record.spec.name} comes from the settings file: change it there`,
    );
  }
  checkEtag(etag, present(record).etag);
}
