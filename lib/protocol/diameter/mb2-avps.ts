import {
  ADDRESS,
  type Avp,
  type AvpFormat,
  type AvpType,
  avp,
  GROUPED,
  groupOf,
  malformed,
  optionalAvp,
  readOptional,
  readRepeated,
  readRequired,
  repeatedAvp,
  TEXT,
  UNSIGNED32,
} from "./avp.js";
import { DURATION_S, FLOW_ID, SERVICE_AREAS, TMGI } from "./mb2-values.js";

// The AVPs of MB2-C (TS 29.468 §6.4) and those that it reuses. TMGIs are 12 hex digits.

export const VENDOR_3GPP = 10415;

export interface Qos {
  readonly qci: number;
  readonly maxBitrateBps: number;
  readonly guaranteedBitrateBps: number;
  readonly priorityLevel: number;
  readonly mayPreempt: boolean;
  readonly preemptible: boolean;
}

export interface AllocationRequest {
  /** How many new TMGIs. */
  readonly count: number;
  /** Held TMGIs whose life is to be extended. */
  readonly refresh: readonly string[];
}

export interface AllocationResponse {
  readonly tmgis: readonly string[];
  readonly lifetimeS?: number | undefined;
  readonly result?: number | undefined;
}

export interface DeallocationResponse {
  readonly tmgi: string;
  readonly result?: number | undefined;
}

const BEARER_ACTIONS = ["start", "stop", "update"] as const;

export interface BearerRequest {
  readonly action: (typeof BEARER_ACTIONS)[number];
  readonly tmgi?: string | undefined;
  readonly flowId?: number | undefined;
  readonly qos?: Qos | undefined;
  readonly serviceAreas?: readonly number[] | undefined;
  /** SDP that describes the inner flows which the BM-SC is to protect. */
  readonly fecSdp?: string | undefined;
}

export interface BearerResponse {
  readonly tmgi?: string | undefined;
  readonly flowId?: number | undefined;
  readonly lifetimeS?: number | undefined;
  readonly result?: number | undefined;
  /** Where to send MB2-U: at most one address of each IP family. */
  readonly hosts?: readonly string[] | undefined;
  readonly port?: number | undefined;
  /** 1 if the BM-SC wants MB2-U protected. */
  readonly security?: number | undefined;
  readonly frequencies?: readonly number[] | undefined;
  readonly fecResults?: readonly number[] | undefined;
}

export interface BearerEvent {
  readonly tmgi: string;
  readonly flowId: number;
  readonly event: number;
  readonly diagnostic?: number | undefined;
  readonly fecResults?: readonly number[] | undefined;
}

const tgpp = <T>(name: string, code: number, format: AvpFormat<T>, mandatory = true): AvpType<T> => ({
  name,
  code,
  vendorId: VENDOR_3GPP,
  mandatory,
  format,
});

const ACTION: AvpFormat<BearerRequest["action"]> = {
  encode: (action) => UNSIGNED32.encode(BEARER_ACTIONS.indexOf(action)),
  decode(data) {
    const value = UNSIGNED32.decode(data);
    const action = BEARER_ACTIONS[value];
    if (!action) throw malformed(`${value} is not start, stop or update`);
    return action;
  },
};

/** Enumerated, where 0 is enabled and 1 is disabled. */
const ENABLED: AvpFormat<boolean> = {
  encode: (enabled) => UNSIGNED32.encode(enabled ? 0 : 1),
  decode: (data) => UNSIGNED32.decode(data) === 0,
};

const maxBandwidth = tgpp("Max-Requested-Bandwidth-DL", 515, UNSIGNED32);
const tmgi = tgpp("TMGI", 900, TMGI);
const action = tgpp("MBMS-StartStop-Indication", 902, ACTION);
const serviceArea = tgpp("MBMS-Service-Area", 903, SERVICE_AREAS);
const duration = tgpp("MBMS-Session-Duration", 904, DURATION_S);
const flowId = tgpp("MBMS-Flow-Identifier", 920, FLOW_ID);
const guaranteedBitrate = tgpp("Guaranteed-Bitrate-DL", 1025, UNSIGNED32);
const qci = tgpp("QoS-Class-Identifier", 1028, UNSIGNED32);
const retention = tgpp("Allocation-Retention-Priority", 1034, GROUPED, false);
const priorityLevel = tgpp("Priority-Level", 1046, UNSIGNED32, false);
const capability = tgpp("Pre-emption-Capability", 1047, ENABLED, false);
const vulnerability = tgpp("Pre-emption-Vulnerability", 1048, ENABLED, false);
const bmscAddress = tgpp("BMSC-Address", 3500, ADDRESS);
const bmscPort = tgpp("BMSC-Port", 3501, UNSIGNED32);
const event = tgpp("MBMS-Bearer-Event", 3502, UNSIGNED32);
const bearerResult = tgpp("MBMS-Bearer-Result", 3506, UNSIGNED32);
const frequency = tgpp("Radio-Frequency", 3508, UNSIGNED32);
const allocationResult = tgpp("TMGI-Allocation-Result", 3511, UNSIGNED32);
const deallocationResult = tgpp("TMGI-Deallocation-Result", 3514, UNSIGNED32);
const tmgiNumber = tgpp("TMGI-Number", 3516, UNSIGNED32);
const security = tgpp("MB2U-Security", 3517, UNSIGNED32);
const fecRequest = tgpp("FEC-Request", 3525, TEXT, false);
const userPlaneResult = tgpp("Userplane-Protocol-Result", 3529, GROUPED, false);
const fecResult = tgpp("FEC-Result", 3531, UNSIGNED32, false);
const diagnostic = tgpp("MBMS-Bearer-Event-Diagnostic-Info", 3533, UNSIGNED32, false);

const qos = tgpp(
  "QoS-Information",
  1016,
  groupOf<Qos>(
    (value) => [
      avp(qci, value.qci),
      avp(maxBandwidth, value.maxBitrateBps),
      avp(guaranteedBitrate, value.guaranteedBitrateBps),
      avp(retention, [
        avp(priorityLevel, value.priorityLevel),
        avp(capability, value.mayPreempt),
        avp(vulnerability, value.preemptible),
      ]),
    ],
    (avps) => {
      const priority = readRequired(avps, retention);
      return {
        qci: readRequired(avps, qci),
        maxBitrateBps: readRequired(avps, maxBandwidth),
        guaranteedBitrateBps: readRequired(avps, guaranteedBitrate),
        priorityLevel: readRequired(priority, priorityLevel),
        mayPreempt: readOptional(priority, capability) ?? false,
        preemptible: readOptional(priority, vulnerability) ?? true,
      };
    },
  ),
);

const writeFecResults = (masks: readonly number[] = []): Avp[] =>
  masks.map((mask) => avp(userPlaneResult, [avp(fecResult, mask)]));

const readFecResults = (avps: readonly Avp[]): number[] =>
  readRepeated(avps, userPlaneResult).flatMap((group) => readRepeated(group, fecResult));

const TMGI_LIST = groupOf<readonly string[]>(
  (tmgis) => repeatedAvp(tmgi, tmgis),
  (avps) => readRepeated(avps, tmgi),
);

const BEARER_EVENT = groupOf<BearerEvent>(
  (value) => [
    avp(tmgi, value.tmgi),
    avp(flowId, value.flowId),
    avp(event, value.event),
    ...optionalAvp(diagnostic, value.diagnostic),
    ...writeFecResults(value.fecResults),
  ],
  (avps) => ({
    tmgi: readRequired(avps, tmgi),
    flowId: readRequired(avps, flowId),
    event: readRequired(avps, event),
    diagnostic: readOptional(avps, diagnostic),
    fecResults: readFecResults(avps),
  }),
);

const BEARER_REQUEST = groupOf<BearerRequest>(
  (value) => [
    avp(action, value.action),
    ...optionalAvp(tmgi, value.tmgi),
    ...optionalAvp(flowId, value.flowId),
    ...optionalAvp(qos, value.qos),
    ...optionalAvp(serviceArea, value.serviceAreas),
    ...optionalAvp(fecRequest, value.fecSdp),
  ],
  (avps) => ({
    action: readRequired(avps, action),
    tmgi: readOptional(avps, tmgi),
    flowId: readOptional(avps, flowId),
    qos: readOptional(avps, qos),
    serviceAreas: readOptional(avps, serviceArea),
    fecSdp: readOptional(avps, fecRequest),
  }),
);

const BEARER_RESPONSE = groupOf<BearerResponse>(
  (value) => [
    ...optionalAvp(tmgi, value.tmgi),
    ...optionalAvp(flowId, value.flowId),
    ...optionalAvp(duration, value.lifetimeS),
    ...optionalAvp(bearerResult, value.result),
    ...repeatedAvp(bmscAddress, value.hosts),
    ...optionalAvp(bmscPort, value.port),
    ...optionalAvp(security, value.security),
    ...repeatedAvp(frequency, value.frequencies),
    ...writeFecResults(value.fecResults),
  ],
  (avps) => ({
    tmgi: readOptional(avps, tmgi),
    flowId: readOptional(avps, flowId),
    lifetimeS: readOptional(avps, duration),
    result: readOptional(avps, bearerResult),
    hosts: readRepeated(avps, bmscAddress),
    port: readOptional(avps, bmscPort),
    security: readOptional(avps, security),
    frequencies: readRepeated(avps, frequency),
    fecResults: readFecResults(avps),
  }),
);

const ALLOCATION_REQUEST = groupOf<AllocationRequest>(
  (value) => [avp(tmgiNumber, value.count), ...repeatedAvp(tmgi, value.refresh)],
  (avps) => ({ count: readRequired(avps, tmgiNumber), refresh: readRepeated(avps, tmgi) }),
);

const ALLOCATION_RESPONSE = groupOf<AllocationResponse>(
  (value) => [
    ...repeatedAvp(tmgi, value.tmgis),
    ...optionalAvp(duration, value.lifetimeS),
    ...optionalAvp(allocationResult, value.result),
  ],
  (avps) => ({
    tmgis: readRepeated(avps, tmgi),
    lifetimeS: readOptional(avps, duration),
    result: readOptional(avps, allocationResult),
  }),
);

const DEALLOCATION_RESPONSE = groupOf<DeallocationResponse>(
  (value) => [avp(tmgi, value.tmgi), ...optionalAvp(deallocationResult, value.result)],
  (avps) => ({ tmgi: readRequired(avps, tmgi), result: readOptional(avps, deallocationResult) }),
);

export const MB2 = {
  supportedFeatures: tgpp("Supported-Features", 628, GROUPED, false),
  featureListId: tgpp("Feature-List-ID", 629, UNSIGNED32, false),
  featureList: tgpp("Feature-List", 630, UNSIGNED32, false),
  restartCounter: tgpp("Restart-Counter", 932, UNSIGNED32, false),
  bearerEvent: tgpp("MBMS-Bearer-Event-Notification", 3503, BEARER_EVENT),
  bearerRequest: tgpp("MBMS-Bearer-Request", 3504, BEARER_REQUEST),
  bearerResponse: tgpp("MBMS-Bearer-Response", 3505, BEARER_RESPONSE),
  allocationRequest: tgpp("TMGI-Allocation-Request", 3509, ALLOCATION_REQUEST),
  allocationResponse: tgpp("TMGI-Allocation-Response", 3510, ALLOCATION_RESPONSE),
  deallocationRequest: tgpp("TMGI-Deallocation-Request", 3512, TMGI_LIST),
  deallocationResponse: tgpp("TMGI-Deallocation-Response", 3513, DEALLOCATION_RESPONSE),
  tmgiExpiry: tgpp("TMGI-Expiry", 3515, TMGI_LIST),
} as const;
