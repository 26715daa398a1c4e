import type { ServiceKind } from "../service-kind.js";

export type MediaRole = "video" | "audio" | "control" | "fec" | "generalPurpose";

/** The number of each `m=` line in the announcement's SDP, counted from 1. 0 means that there is none. */
export type MediaLines = Readonly<Record<MediaRole, number>>;

/** The `m=` lines of an announcement, in order. MCPTT has neither video nor FEC. */
export function mediaRoles(service: ServiceKind, { fec }: { readonly fec: boolean }): readonly MediaRole[] {
  if (service === "mcptt") return ["audio", "control", "generalPurpose"];
  return ["video", "audio", "control", ...(fec ? (["fec"] as const) : []), "generalPurpose"];
}

/** The line numbers that Map Group To Bearer refers to (TS 24.581 §9.3.3.3), from the list that writes the SDP. */
export function mediaLines(service: ServiceKind, options: { readonly fec: boolean }): MediaLines {
  const roles = mediaRoles(service, options);
  const line = (role: MediaRole): number => roles.indexOf(role) + 1;
  return {
    video: line("video"),
    audio: line("audio"),
    control: line("control"),
    fec: line("fec"),
    generalPurpose: line("generalPurpose"),
  };
}
