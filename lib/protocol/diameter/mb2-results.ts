// The bit masks of TS 29.468 §6.4, and what each failure means to an operator.

export const ALLOCATION_RESULT = {
  success: 1 << 0,
  notAuthorized: 1 << 1,
  noResources: 1 << 2,
  unknownTmgi: 1 << 3,
  tooManyTmgis: 1 << 4,
  systemError: 1 << 5,
} as const;

export const DEALLOCATION_RESULT = {
  success: 1 << 0,
  notAuthorized: 1 << 1,
  unknownTmgi: 1 << 2,
  systemError: 1 << 3,
} as const;

export const BEARER_RESULT = {
  success: 1 << 0,
  notAuthorized: 1 << 1,
  noResources: 1 << 2,
  unknownTmgi: 1 << 3,
  tmgiNotInUse: 1 << 4,
  overlappingAreas: 1 << 5,
  unknownFlow: 1 << 6,
  qosRefused: 1 << 7,
  unknownArea: 1 << 8,
  areaRefused: 1 << 9,
  badStartTime: 1 << 10,
  badAvpCombination: 1 << 11,
  systemError: 1 << 12,
  /** Comes with `success`: an `activated` event will follow. */
  inProgress: 1 << 13,
} as const;

export const FEC_RESULT = {
  success: 1 << 0,
  inProgress: 1 << 1,
  notAuthorized: 1 << 2,
  noResources: 1 << 3,
  unknownConfiguration: 1 << 4,
  badSdp: 1 << 5,
  systemError: 1 << 6,
  noTraffic: 1 << 7,
} as const;

export const BEARER_EVENT = {
  terminated: 1 << 0,
  activated: 1 << 1,
  userPlane: 1 << 2,
  activationFailed: 1 << 3,
} as const;

const WORDS = {
  notAuthorized: "this server is not authorised",
  noResources: "the network has no resources left",
  unknownTmgi: "the TMGI is unknown or has expired",
  tooManyTmgis: "this server holds too many TMGIs",
  systemError: "the BM-SC had a system error",
  tmgiNotInUse: "the TMGI has no active bearer",
  overlappingAreas: "the service areas overlap those of another bearer with this TMGI",
  unknownFlow: "the flow identifier is unknown",
  qosRefused: "the QCI, bit rate or priority is not allowed",
  unknownArea: "a service area is unknown",
  areaRefused: "this server may not use a service area",
  badStartTime: "the start time is not acceptable",
  badAvpCombination: "the request combines AVPs that do not go together",
  unknownConfiguration: "the FEC configuration is unknown",
  badSdp: "the SDP that describes the FEC is wrong",
  noTraffic: "no traffic matches the FEC's flows",
} as const;

type Mask = Readonly<Partial<Record<keyof typeof WORDS | "success" | "inProgress", number>>>;

const DIAGNOSTICS = [
  "its TMGI expired",
  "the MBMS gateway could not be set up",
  "the path to the MBMS gateway failed for a while",
  "the path to the MBMS gateway failed for good",
  "the MBMS gateway's user plane failed",
  "the MBMS gateway reported a permanent error",
  "the MBMS gateway reported a passing error",
];

/**
 * Every failure in a result, in plain words, or nothing if there is none. A result is required only on
 * failure, so its absence is success.
 */
export function describeFailure(mask: Mask, result: number | undefined): string | undefined {
  if (result === undefined) return undefined;
  if (result === 0) return "no reason was given";
  const meanings: Readonly<Record<string, string | undefined>> = WORDS;
  const failures: string[] = [];
  for (let bit = 0; bit < 32; bit++) {
    if (((result >>> bit) & 1) === 0) continue;
    const name = Object.entries(mask).find(([, value]) => value === 1 << bit)?.[0];
    const words = name === undefined ? `result bit ${bit}, which we do not know, is set` : meanings[name];
    if (words) failures.push(words);
  }
  return failures.length > 0 ? failures.join("; ") : undefined;
}

/** MBMS-Bearer-Event-Diagnostic-Info in plain words. */
export function describeDiagnostic(diagnostic: number | undefined): string {
  if (diagnostic === undefined) return "no reason was given";
  return DIAGNOSTICS[diagnostic] ?? `diagnostic ${diagnostic}`;
}

export function hasBits(result: number | undefined, bits: number): boolean {
  return ((result ?? 0) & bits) !== 0;
}
