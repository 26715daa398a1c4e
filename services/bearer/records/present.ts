import type { StoredBearer } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { Bearer, Bearer_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { etagOf } from "../../../lib/platform/grpc/etag.js";
import { termsOf } from "../mb2c/terms.js";

export type BearerRecord = StoredBearer & { readonly spec: Bearer };

/** The bearer as clients and other services see it, without its capacity. */
export function present(record: BearerRecord): Bearer {
  const { spec, grant } = record;
  const bearer = { ...spec, ...stateOf(record), declared: record.declaration !== "" };
  if (spec.egress?.$case !== "mb2c") return withEtag(bearer);

  const mb2c = {
    ...spec.egress.value,
    address: grant?.flow?.address ?? "",
    flowId: grant?.flow?.flowId ?? 0,
  };
  const tagged = withEtag({
    ...bearer,
    tmgi: grant?.tmgi ?? "",
    frequency: spec.frequency || (grant?.flow?.frequency ?? 0),
    egress: { $case: "mb2c", value: mb2c },
  });
  // Outside the etag: a refresh must neither wake followers nor fail an operator's edit.
  const tmgiExpireTime = grant?.expiresAtMs ? new Date(grant.expiresAtMs) : undefined;
  return { ...tagged, egress: { $case: "mb2c", value: { ...mb2c, tmgiExpireTime } } };
}

function withEtag(bearer: Bearer): Bearer {
  return { ...bearer, etag: etagOf(Bearer.encode(bearer).finish()) };
}

function stateOf(record: BearerRecord): Pick<Bearer, "state" | "stateDetail"> {
  const { spec, problem, suspendedUntilMs } = record;
  if (record.deletingSinceMs) {
    return { state: Bearer_State.DELETING, stateDetail: problem || "it is being given back to the BM-SC" };
  }
  const awaited = spec.egress?.$case === "mb2c" ? awaitedOf(record) : undefined;
  if (awaited) return { state: Bearer_State.ACTIVATING, stateDetail: problem || awaited };
  if (!suspendedUntilMs) return { state: Bearer_State.ACTIVE, stateDetail: problem };
  const until = new Date(suspendedUntilMs).toISOString();
  const stateDetail = `a handset reported that the radio network will suspend it; unused until ${until}`;
  return { state: Bearer_State.SUSPENDED, stateDetail };
}

/** What keeps a bearer from the BM-SC out of use, if anything does. */
function awaitedOf({ spec, grant }: BearerRecord): string | undefined {
  if (!grant?.flow) return "it is being asked of the BM-SC";
  if (grant.unconfirmed) return "the BM-SC does not answer";
  if (grant.flow.pending) return "the BM-SC is still activating it";
  return grant.flow.fixedTerms === termsOf(spec).fixed
    ? undefined
    : "it is being activated again on its new terms";
}
