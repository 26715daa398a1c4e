import type { ServiceKind } from "../service-kind.js";

/** The transmission and floor control messages that we act on or simulate, named alike for both services. */
export type TransmissionType =
  | "request"
  | "granted"
  | "rejected"
  | "revoked"
  | "release"
  | "endResponse"
  | "taken"
  | "end"
  | "idle"
  | "ack";

/** APP name, subtype without the ack bit, the specification's name for it, and ours. */
export type MessageCode = readonly [name: string, subtype: number, title: string, type?: TransmissionType];

export interface SubchannelTimers {
  readonly conversationMs: number;
  readonly mapRepeatMs: number;
  readonly unmapRepeatMs: number;
  /** How often Unmap Group To Bearer is repeated after the first. */
  readonly unmapLimit: number;
}

/** All that differs between MCVideo and MCPTT, apart from the layout of the MBMS Subchannel field. */
export interface ServiceTable {
  readonly title: string;
  /** The APP name of MBMS subchannel control. */
  readonly subchannelName: string;
  readonly messages: readonly MessageCode[];
  readonly timerNames: Readonly<Record<"conversation" | "mapRepeat" | "unmapRepeat" | "unmapLimit", string>>;
  readonly timers: SubchannelTimers;
}

const timers = { conversationMs: 30_000, mapRepeatMs: 500, unmapRepeatMs: 200, unmapLimit: 3 };

export const SERVICES: Readonly<Record<ServiceKind, ServiceTable>> = {
  // TS 24.581 §9.2.2, §9.3.2 and §11.
  mcvideo: {
    title: "MCVideo",
    subchannelName: "MCV3",
    timerNames: { conversation: "T300", mapRepeat: "T301", unmapRepeat: "T302", unmapLimit: "C300" },
    timers,
    messages: [
      ["MCV0", 0, "Transmission Request", "request"],
      ["MCV0", 2, "Transmission Release", "release"],
      ["MCV0", 3, "Queue Position Request"],
      ["MCV0", 4, "Receive Media Request"],
      ["MCV0", 7, "Remote Transmission Request"],
      ["MCV0", 8, "Remote Transmission Cancel Request"],
      ["MCV1", 0, "Transmission Granted", "granted"],
      ["MCV1", 1, "Transmission Rejected", "rejected"],
      ["MCV1", 2, "Transmission Arbitration Taken"],
      ["MCV1", 3, "Transmission Arbitration Release"],
      ["MCV1", 4, "Transmission Revoked", "revoked"],
      ["MCV1", 5, "Queue Position Info"],
      ["MCV1", 6, "Media Transmission Notification", "taken"],
      ["MCV1", 7, "Receive Media Response"],
      ["MCV1", 8, "Media Reception Notification"],
      ["MCV1", 10, "Transmission Cancel Request Notify"],
      ["MCV1", 11, "Remote Transmission Response"],
      ["MCV1", 12, "Remote Transmission Cancel Response"],
      ["MCV1", 13, "Media Reception Override Notification"],
      ["MCV1", 14, "Transmission End Notify", "end"],
      ["MCV1", 15, "Transmission Idle", "idle"],
      ["MCV2", 0, "Transmission End Request", "release"],
      ["MCV2", 1, "Transmission End Response", "endResponse"],
      ["MCV2", 2, "Media Reception End Request"],
      ["MCV2", 3, "Media Reception End Response"],
      ["MCV2", 4, "Transmission Control Ack", "ack"],
    ],
  },
  // TS 24.380 §8.2.2, §8.4.2 and §11.
  mcptt: {
    title: "MCPTT",
    subchannelName: "MCMC",
    timerNames: { conversation: "T15", mapRepeat: "T16", unmapRepeat: "T17", unmapLimit: "C17" },
    timers,
    messages: [
      ["MCPT", 0, "Floor Request", "request"],
      ["MCPT", 1, "Floor Granted", "granted"],
      ["MCPT", 2, "Floor Taken", "taken"],
      ["MCPT", 3, "Floor Deny", "rejected"],
      ["MCPT", 4, "Floor Release", "release"],
      ["MCPT", 5, "Floor Idle", "idle"],
      ["MCPT", 6, "Floor Revoke", "revoked"],
      ["MCPT", 7, "Floor Revoke Request"],
      ["MCPT", 8, "Floor Queue Position Request"],
      ["MCPT", 9, "Floor Queue Position Info"],
      ["MCPT", 10, "Floor Ack", "ack"],
      ["MCPT", 11, "Unicast Media Flow Control"],
      ["MCPT", 14, "Queued Floor Requests"],
      ["MCPT", 15, "Floor Release Multi Talker", "end"],
    ],
  },
};

export type ProtocolOfName =
  | { readonly protocol: "transmission" | "subchannel"; readonly service: ServiceKind }
  | { readonly protocol: "notification" };

const NAMES = new Map<string, ProtocolOfName>([
  ["MCV0", { protocol: "transmission", service: "mcvideo" }],
  ["MCV1", { protocol: "transmission", service: "mcvideo" }],
  ["MCV2", { protocol: "transmission", service: "mcvideo" }],
  ["MCPT", { protocol: "transmission", service: "mcptt" }],
  ["MCV3", { protocol: "subchannel", service: "mcvideo" }],
  ["MCMC", { protocol: "subchannel", service: "mcptt" }],
  // The name of MCMC in early Release 13.
  ["MCCP", { protocol: "subchannel", service: "mcptt" }],
  ["MCNC", { protocol: "notification" }],
  // TS 24.581 §9.1.2 gives notifications this name, and §9.4.1 the one above.
  ["MCV4", { protocol: "notification" }],
]);

export function protocolOfName(name: string): ProtocolOfName | undefined {
  return NAMES.get(name);
}

export function isSubchannelControlName(name: string): boolean {
  return NAMES.get(name)?.protocol === "subchannel";
}
