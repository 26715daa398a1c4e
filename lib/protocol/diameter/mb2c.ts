import { MbmsError } from "../errors.js";
import {
  type Avp,
  avp,
  isOfType,
  optionalAvp,
  readOptional,
  readRepeated,
  readRequired,
  repeatedAvp,
} from "./avp.js";
import {
  answerTo,
  BASE,
  type DiameterApplication,
  type DiameterIdentity,
  type Outcome,
  originAvps,
  RESULT_CODE,
  readOrigin,
  readOutcome,
} from "./base.js";
import {
  type AllocationRequest,
  type AllocationResponse,
  type BearerEvent,
  type BearerRequest,
  type BearerResponse,
  type DeallocationResponse,
  MB2,
  VENDOR_3GPP,
} from "./mb2-avps.js";
import type { DiameterMessage, DiameterRequest } from "./message.js";

// The four commands of MB2-C (TS 29.468 §6.6).

export const MB2C_APPLICATION: DiameterApplication = { id: 16777335, vendorId: VENDOR_3GPP };
export const MB2C_COMMAND = { gcsAction: 8388662, gcsNotification: 8388663 } as const;

/** Bits of Feature-List 1. They were not checked against the text, so the mask that we send is a setting. */
export const MB2C_FEATURE = { heartbeat: 1 << 0, fec: 1 << 3 } as const;

const FEATURE_LIST_ID = 1;
const NO_STATE_MAINTAINED = 1;

interface Sender {
  readonly origin: DiameterIdentity;
  /** Rises whenever the sender has lost its state. */
  readonly restartCounter?: number | undefined;
}

interface Envelope extends Sender {
  readonly sessionId: string;
  readonly destinationRealm: string;
  readonly destinationHost?: string | undefined;
}

/** What a GCS AS asks. With none of these, the request is a heartbeat. */
export interface GcsAction {
  readonly allocation?: AllocationRequest | undefined;
  readonly deallocation?: readonly string[] | undefined;
  readonly bearers?: readonly BearerRequest[] | undefined;
}

export interface GcsActionRequest extends Envelope, GcsAction {
  readonly features: number;
}

/** A successful outcome does not say that each item worked: each response has its own result. */
export interface GcsActionAnswer extends Sender, Outcome {
  readonly features?: number | undefined;
  readonly allocation?: AllocationResponse | undefined;
  readonly deallocations?: readonly DeallocationResponse[] | undefined;
  readonly bearers?: readonly BearerResponse[] | undefined;
}

/** What a BM-SC tells. With neither, the request is a heartbeat. */
export interface GcsNotification {
  readonly expiredTmgis?: readonly string[] | undefined;
  readonly events?: readonly BearerEvent[] | undefined;
}

export interface GcsNotificationRequest extends Envelope, GcsNotification {}

export function encodeGcsActionRequest(request: GcsActionRequest): DiameterRequest {
  if (request.deallocation?.length === 0) {
    throw new MbmsError("DEALLOCATION_INVALID", "a deallocation that names no TMGI would free them all");
  }
  return requestOf(MB2C_COMMAND.gcsAction, request, [
    featuresAvp(request.features),
    ...optionalAvp(MB2.allocationRequest, request.allocation),
    ...optionalAvp(MB2.deallocationRequest, request.deallocation),
    ...repeatedAvp(MB2.bearerRequest, request.bearers),
  ]);
}

export function decodeGcsActionRequest({ avps }: DiameterMessage): GcsActionRequest {
  return {
    ...readEnvelope(avps),
    features: readFeatures(avps) ?? 0,
    allocation: readOptional(avps, MB2.allocationRequest),
    deallocation: readOptional(avps, MB2.deallocationRequest),
    bearers: readRepeated(avps, MB2.bearerRequest),
  };
}

export function encodeGcsActionAnswer(request: DiameterMessage, answer: GcsActionAnswer): DiameterMessage {
  return answerOf(request, answer, [
    featuresAvp(answer.features ?? 0),
    ...optionalAvp(MB2.allocationResponse, answer.allocation),
    ...repeatedAvp(MB2.deallocationResponse, answer.deallocations),
    ...repeatedAvp(MB2.bearerResponse, answer.bearers),
  ]);
}

/** Also reads an agent's error answer, which has none of the application's AVPs. */
export function decodeGcsActionAnswer({ avps }: DiameterMessage): GcsActionAnswer {
  return {
    ...readSender(avps),
    ...readOutcome(avps),
    features: readFeatures(avps),
    allocation: readOptional(avps, MB2.allocationResponse),
    deallocations: readRepeated(avps, MB2.deallocationResponse),
    bearers: readRepeated(avps, MB2.bearerResponse),
  };
}

export function encodeGcsNotificationRequest(request: GcsNotificationRequest): DiameterRequest {
  return requestOf(MB2C_COMMAND.gcsNotification, request, [
    ...optionalAvp(MB2.tmgiExpiry, request.expiredTmgis?.length ? request.expiredTmgis : undefined),
    ...repeatedAvp(MB2.bearerEvent, request.events),
  ]);
}

export function decodeGcsNotificationRequest({ avps }: DiameterMessage): GcsNotificationRequest {
  return {
    ...readEnvelope(avps),
    expiredTmgis: readOptional(avps, MB2.tmgiExpiry) ?? [],
    events: readRepeated(avps, MB2.bearerEvent),
  };
}

export function encodeGcsNotificationAnswer(request: DiameterMessage, sender: Sender): DiameterMessage {
  return answerOf(request, { ...sender, resultCode: RESULT_CODE.success }, []);
}

/** The answer that refuses a request for a mandatory AVP that we do not know (RFC 6733 §4.1), if it has one. */
export function refuseUnknownAvp(
  request: DiameterMessage,
  origin: DiameterIdentity,
): DiameterMessage | undefined {
  const known = [...Object.values(BASE), ...Object.values(MB2)];
  const unknown = request.avps.find((each) => each.mandatory && !known.some((type) => isOfType(each, type)));
  const outcome = { origin, resultCode: RESULT_CODE.avpUnsupported };
  return unknown && answerOf(request, outcome, [avp(BASE.failedAvp, [unknown])]);
}

function applicationAvps(): Avp[] {
  return [avp(BASE.authApplicationId, MB2C_APPLICATION.id), avp(BASE.authSessionState, NO_STATE_MAINTAINED)];
}

function requestOf(command: number, envelope: Envelope, body: readonly Avp[]): DiameterRequest {
  const avps = [
    avp(BASE.sessionId, envelope.sessionId),
    ...applicationAvps(),
    ...originAvps(envelope.origin),
    avp(BASE.destinationRealm, envelope.destinationRealm),
    ...optionalAvp(BASE.destinationHost, envelope.destinationHost),
    ...body,
    ...optionalAvp(MB2.restartCounter, envelope.restartCounter),
  ];
  return { command, applicationId: MB2C_APPLICATION.id, proxiable: true, avps };
}

function answerOf(request: DiameterMessage, answer: Sender & Outcome, body: readonly Avp[]): DiameterMessage {
  const counter = optionalAvp(MB2.restartCounter, answer.restartCounter);
  return answerTo(request, answer.origin, answer, [...applicationAvps(), ...body, ...counter]);
}

function readSender(avps: readonly Avp[]): Sender {
  return { origin: readOrigin(avps), restartCounter: readOptional(avps, MB2.restartCounter) };
}

function readEnvelope(avps: readonly Avp[]): Envelope {
  return {
    ...readSender(avps),
    sessionId: readRequired(avps, BASE.sessionId),
    destinationRealm: readRequired(avps, BASE.destinationRealm),
    destinationHost: readOptional(avps, BASE.destinationHost),
  };
}

function featuresAvp(features: number): Avp {
  return avp(MB2.supportedFeatures, [
    avp(BASE.vendorId, VENDOR_3GPP),
    avp(MB2.featureListId, FEATURE_LIST_ID),
    avp(MB2.featureList, features),
  ]);
}

function readFeatures(avps: readonly Avp[]): number | undefined {
  const list = readRepeated(avps, MB2.supportedFeatures).find(
    (group) => readOptional(group, MB2.featureListId) === FEATURE_LIST_ID,
  );
  return list && readOptional(list, MB2.featureList);
}
