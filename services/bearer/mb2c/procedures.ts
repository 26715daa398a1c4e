import type { StoredFlow } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import {
  formatSocketAddress,
  type IpFamily,
  ipFamily,
  isMulticast,
  isUnspecified,
} from "../../../lib/protocol/address.js";
import {
  ALLOCATION_RESULT,
  BEARER_RESULT,
  type BearerRequest,
  type BearerResponse,
  DEALLOCATION_RESULT,
  describeFailure,
  FEC_RESULT,
  type GcsActionAnswer,
  hasBits,
  MB2C_FEATURE,
} from "../../../lib/protocol/diameter/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { BmscLink } from "./link.js";
import type { Terms } from "./terms.js";

// The procedures of TS 29.468 for TMGIs and bearers, each one request. Errors, by reason:
//   MB2C_REFUSED     the BM-SC did nothing
//   TMGI_NOT_FOUND   it does not know the TMGI
//   FLOW_NOT_FOUND   it knows the TMGI, and not the bearer
// After any other, nobody knows what it did.

export type Link = Pick<BmscLink, "send">;

export interface Lease {
  readonly tmgi: string;
  /** Infinity if the BM-SC gave no end. */
  readonly lifetimeMs: number;
}

/** Gets a new TMGI, or more life for `held`. */
export async function allocateTmgi(link: Link, held?: string): Promise<Lease> {
  const request = held ? { count: 0, refresh: [held] } : { count: 1, refresh: [] };
  const { allocation } = await link.send(held ? "refresh" : "allocate", { allocation: request });
  const tmgi = allocation?.tmgis.find((each) => each === (held ?? each));
  if (tmgi) return { tmgi, lifetimeMs: (allocation?.lifetimeS ?? Infinity) * 1000 };
  const why = describeFailure(ALLOCATION_RESULT, allocation?.result) ?? "its answer names no TMGI";
  const isGone = hasBits(allocation?.result, ALLOCATION_RESULT.unknownTmgi);
  const what = held ? "refresh the TMGI" : "allocate a TMGI";
  throw new MbmsError(isGone ? "TMGI_NOT_FOUND" : "MB2C_REFUSED", `the BM-SC would not ${what}: ${why}`);
}

/** Also ends the TMGI's bearer. One that the BM-SC does not know is as good as given back. */
export async function deallocateTmgi(link: Link, tmgi: string): Promise<void> {
  const { deallocations } = await link.send("deallocate", { deallocation: [tmgi] });
  const result = deallocations?.find((each) => each.tmgi === tmgi)?.result;
  const why = describeFailure(DEALLOCATION_RESULT, result);
  if (why && !hasBits(result, DEALLOCATION_RESULT.unknownTmgi)) {
    throw new MbmsError("MB2C_REFUSED", `the BM-SC would not take the TMGI back: ${why}`);
  }
}

export async function activateBearer(
  link: Link,
  tmgi: string,
  terms: Terms,
  family: IpFamily,
): Promise<StoredFlow> {
  const { qos, serviceAreas, fecSdp } = terms;
  const { answer, response } = await ask(link, "activate", {
    action: "start",
    tmgi,
    qos,
    serviceAreas,
    fecSdp,
  });
  const { flowId, port = 0, frequencies, fecResults = [] } = response;
  const hosts = (response.hosts ?? []).filter((each) => !isUnspecified(each) && !isMulticast(each));
  const host = hosts.find((each) => ipFamily(each) === family) ?? hosts[0];
  const unusable = (why: string): MbmsError =>
    new MbmsError("MB2C_ANSWER_INVALID", `the BM-SC activated it, but ${why}`);
  if (flowId === undefined || !host || port < 1 || port > 65535) {
    throw unusable("gave no flow identifier or no usable MB2-U address");
  }
  if (response.security) throw unusable("wants MB2-U protected, which is not supported");
  if (fecSdp !== undefined) {
    const failure = describeFecFailure(fecResults);
    if (failure) throw unusable(`will not add FEC: ${failure}`);
    // Unknown optional AVPs are ignored, and handsets would then look for FEC trailers that are not there.
    if (fecResults.length === 0 && !hasBits(answer.features, MB2C_FEATURE.fec))
      throw unusable("does not support FEC");
  }
  return {
    flowId,
    address: formatSocketAddress({ host, port }),
    frequency: frequencies?.[0] ?? 0,
    pending: hasBits(response.result, BEARER_RESULT.inProgress),
    fixedTerms: terms.fixed,
    modifiableTerms: terms.modifiable,
  };
}

export async function modifyBearer(
  link: Link,
  tmgi: string,
  flow: StoredFlow,
  terms: Terms,
): Promise<StoredFlow> {
  const { qos, serviceAreas } = terms;
  const { response } = await ask(link, "modify", {
    action: "update",
    tmgi,
    flowId: flow.flowId,
    qos,
    serviceAreas,
  });
  return {
    ...flow,
    frequency: response.frequencies?.[0] ?? flow.frequency,
    modifiableTerms: terms.modifiable,
  };
}

export async function deactivateBearer(link: Link, tmgi: string, { flowId }: StoredFlow): Promise<void> {
  await ask(link, "deactivate", { action: "stop", tmgi, flowId });
}

/** Most subchannels are idle at any time, so a lack of traffic is no failure. */
export function describeFecFailure(results: readonly number[]): string | undefined {
  const failures = results.map((mask) =>
    mask === FEC_RESULT.noTraffic ? undefined : describeFailure(FEC_RESULT, mask & ~FEC_RESULT.noTraffic),
  );
  return failures.find((failure) => failure !== undefined);
}

async function ask(
  link: Link,
  procedure: string,
  request: BearerRequest,
): Promise<{ answer: GcsActionAnswer; response: BearerResponse }> {
  const answer = await link.send(procedure, { bearers: [request] });
  const response = answer.bearers?.[0];
  if (!response)
    throw new MbmsError("MB2C_ANSWER_INVALID", `the BM-SC did not say whether it would ${procedure} it`);
  const { result } = response;
  const why = describeFailure(BEARER_RESULT, result);
  if (!why) return { answer, response };
  const message = `the BM-SC would not ${procedure} it: ${why}`;
  if (hasBits(result, BEARER_RESULT.unknownTmgi)) throw new MbmsError("TMGI_NOT_FOUND", message);
  if (hasBits(result, BEARER_RESULT.tmgiNotInUse | BEARER_RESULT.unknownFlow))
    throw new MbmsError("FLOW_NOT_FOUND", message);
  // We keep one bearer to a TMGI, so an overlap means that it has one which we do not know of.
  const isSure = !hasBits(result, BEARER_RESULT.success | BEARER_RESULT.overlappingAreas);
  throw new MbmsError(isSure ? "MB2C_REFUSED" : "MB2C_ANSWER_INVALID", message);
}
