/** The two mission-critical services: video (TS 24.581) and push-to-talk (TS 24.380). */
export const SERVICE_KINDS = ["mcvideo", "mcptt"] as const;

export type ServiceKind = (typeof SERVICE_KINDS)[number];
