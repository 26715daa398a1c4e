import { MbmsError } from "../errors.js";
import {
  ADDRESS,
  type Avp,
  type AvpFormat,
  type AvpType,
  avp,
  GROUPED,
  isOfType,
  optionalAvp,
  readOptional,
  readRepeated,
  readRequired,
  TEXT,
  UNSIGNED32,
} from "./avp.js";
import type { DiameterMessage, DiameterRequest } from "./message.js";

// The Diameter base protocol (RFC 6733): its AVPs, its three exchanges, and the outcome of any answer.

const ietf = <T>(name: string, code: number, format: AvpFormat<T>, mandatory = true): AvpType<T> => ({
  name,
  code,
  vendorId: 0,
  mandatory,
  format,
});

export const BASE = {
  hostIpAddress: ietf("Host-IP-Address", 257, ADDRESS),
  authApplicationId: ietf("Auth-Application-Id", 258, UNSIGNED32),
  acctApplicationId: ietf("Acct-Application-Id", 259, UNSIGNED32),
  vendorSpecificApplicationId: ietf("Vendor-Specific-Application-Id", 260, GROUPED),
  sessionId: ietf("Session-Id", 263, TEXT),
  originHost: ietf("Origin-Host", 264, TEXT),
  supportedVendorId: ietf("Supported-Vendor-Id", 265, UNSIGNED32),
  vendorId: ietf("Vendor-Id", 266, UNSIGNED32),
  resultCode: ietf("Result-Code", 268, UNSIGNED32),
  productName: ietf("Product-Name", 269, TEXT, false),
  disconnectCause: ietf("Disconnect-Cause", 273, UNSIGNED32),
  authSessionState: ietf("Auth-Session-State", 277, UNSIGNED32),
  originStateId: ietf("Origin-State-Id", 278, UNSIGNED32),
  failedAvp: ietf("Failed-AVP", 279, GROUPED),
  errorMessage: ietf("Error-Message", 281, TEXT, false),
  routeRecord: ietf("Route-Record", 282, TEXT),
  destinationRealm: ietf("Destination-Realm", 283, TEXT),
  proxyInfo: ietf("Proxy-Info", 284, GROUPED),
  destinationHost: ietf("Destination-Host", 293, TEXT),
  originRealm: ietf("Origin-Realm", 296, TEXT),
  experimentalResult: ietf("Experimental-Result", 297, GROUPED),
  experimentalResultCode: ietf("Experimental-Result-Code", 298, UNSIGNED32),
  drmp: ietf("DRMP", 301, UNSIGNED32, false),
} as const;

export const BASE_COMMAND = { capabilitiesExchange: 257, deviceWatchdog: 280, disconnectPeer: 282 } as const;

export const RESULT_CODE = {
  success: 2001,
  commandUnsupported: 3001,
  unableToDeliver: 3002,
  tooBusy: 3004,
  applicationUnsupported: 3007,
  avpUnsupported: 5001,
  invalidAvpValue: 5004,
  missingAvp: 5005,
  noCommonApplication: 5010,
  unableToComply: 5012,
  invalidAvpLength: 5014,
} as const;

/** RFC 6733 §7.1. */
const RESULT_WORDS: Readonly<Record<number, string>> = {
  3001: "the command is not supported",
  3002: "there is no route to the destination",
  3003: "the realm is not served",
  3004: "the peer is too busy",
  3005: "the request went round in a loop",
  3006: "the request was redirected, which we do not follow",
  3007: "the application is not supported",
  3010: "the peer does not know our Origin-Host",
  4001: "authentication was rejected",
  4003: "the peer has another connection with our Origin-Host",
  5001: "a mandatory AVP is not supported",
  5003: "we are not authorised",
  5004: "an AVP has an invalid value",
  5005: "an AVP is missing",
  5010: "there is no application in common",
  5012: "the peer is unable to comply",
  5014: "an AVP has an invalid length",
  5017: "there is no security mechanism in common",
};

const RELAY_APPLICATION_ID = 0xffffffff;
const DISCONNECT_REBOOTING = 0;

/** A Diameter node's Origin-Host and Origin-Realm. */
export interface DiameterIdentity {
  readonly host: string;
  readonly realm: string;
}

export interface DiameterApplication {
  readonly id: number;
  readonly vendorId: number;
}

export interface Outcome {
  /** Result-Code, or the code inside Experimental-Result. */
  readonly resultCode: number;
  readonly errorMessage?: string | undefined;
}

export function originAvps({ host, realm }: DiameterIdentity): Avp[] {
  return [avp(BASE.originHost, host), avp(BASE.originRealm, realm)];
}

export function readOrigin(avps: readonly Avp[]): DiameterIdentity {
  return { host: readRequired(avps, BASE.originHost), realm: readRequired(avps, BASE.originRealm) };
}

export function readOutcome(avps: readonly Avp[]): Outcome {
  const experimental = readOptional(avps, BASE.experimentalResult);
  const resultCode = experimental
    ? readRequired(experimental, BASE.experimentalResultCode)
    : readRequired(avps, BASE.resultCode);
  return { resultCode, errorMessage: readOptional(avps, BASE.errorMessage) };
}

export function isSuccess({ resultCode }: Outcome): boolean {
  return resultCode >= 2000 && resultCode < 3000;
}

/** An outcome in plain words. The peer's own text is quoted and cut short. */
export function describeOutcome({ resultCode, errorMessage }: Outcome): string {
  const said = errorMessage ? `: ${JSON.stringify(errorMessage.slice(0, 200))}` : "";
  return `${RESULT_WORDS[resultCode] ?? "the request failed"} (Diameter result ${resultCode}${said})`;
}

/** Answers a request, echoing its Session-Id and Proxy-Info (RFC 6733 §6.2). */
export function answerTo(
  request: DiameterMessage,
  origin: DiameterIdentity,
  { resultCode, errorMessage }: Outcome,
  avps: readonly Avp[] = [],
): DiameterMessage {
  const echo = (type: AvpType<unknown>): Avp[] => request.avps.filter((each) => isOfType(each, type));
  return {
    ...request,
    request: false,
    retransmitted: false,
    error: resultCode >= 3000 && resultCode < 4000,
    avps: [
      ...echo(BASE.sessionId),
      avp(BASE.resultCode, resultCode),
      ...originAvps(origin),
      ...optionalAvp(BASE.errorMessage, errorMessage),
      ...avps,
      ...echo(BASE.proxyInfo),
    ],
  };
}

/** The answer to a request whose handling threw. */
export function failureAnswer(
  request: DiameterMessage,
  origin: DiameterIdentity,
  error: unknown,
): DiameterMessage {
  if (!(error instanceof MbmsError)) {
    return answerTo(request, origin, { resultCode: RESULT_CODE.unableToComply });
  }
  const missing = error.reason === "DIAMETER_AVP_NOT_FOUND";
  const resultCode = missing ? RESULT_CODE.missingAvp : RESULT_CODE.invalidAvpValue;
  return answerTo(request, origin, { resultCode, errorMessage: error.message });
}

/** What CER and CEA both say after their origin (RFC 6733 §5.3). */
export function capabilityAvps(hostIp: string, application: DiameterApplication): Avp[] {
  return [
    avp(BASE.hostIpAddress, hostIp),
    // 0 says that the product has no enterprise number (§5.3.3).
    avp(BASE.vendorId, 0),
    avp(BASE.productName, "mcxcast"),
    avp(BASE.supportedVendorId, application.vendorId),
    avp(BASE.vendorSpecificApplicationId, [
      avp(BASE.vendorId, application.vendorId),
      avp(BASE.authApplicationId, application.id),
    ]),
  ];
}

/** Whether a CER or CEA offers the application, as a relay does for all of them. */
export function offersApplication(avps: readonly Avp[], { id }: DiameterApplication): boolean {
  return [avps, ...readRepeated(avps, BASE.vendorSpecificApplicationId)]
    .flatMap((group) => [
      ...readRepeated(group, BASE.authApplicationId),
      ...readRepeated(group, BASE.acctApplicationId),
    ])
    .some((offered) => offered === id || offered === RELAY_APPLICATION_ID);
}

export function baseRequest(command: number, origin: DiameterIdentity, avps: Avp[] = []): DiameterRequest {
  return { command, applicationId: 0, proxiable: false, avps: [...originAvps(origin), ...avps] };
}

/** REBOOTING is the one cause after which the peer expects us back (RFC 6733 §5.4.3). */
export function disconnectRequest(origin: DiameterIdentity): DiameterRequest {
  return baseRequest(BASE_COMMAND.disconnectPeer, origin, [avp(BASE.disconnectCause, DISCONNECT_REBOOTING)]);
}
