export const SERVICE_NAMES = ["bearer", "subchannel", "media", "notification", "security"] as const;

export type ServiceName = (typeof SERVICE_NAMES)[number];

/** They differ by service, so that all five run on one host with no settings. */
export function defaultPorts(name: ServiceName): { readonly grpc: number; readonly admin: number } {
  const offset = SERVICE_NAMES.indexOf(name);
  return { grpc: 7101 + offset, admin: 7201 + offset };
}

/** Who serves each public API. Every service serves those not listed. */
export const SERVED_BY: Readonly<Record<string, ServiceName>> = {
  "mcxcast.v1.BearerService": "bearer",
  "mcxcast.v1.SubchannelService": "subchannel",
  "mcxcast.v1.SessionService": "media",
  "mcxcast.v1.EdgeService": "media",
  "mcxcast.v1.NotificationService": "notification",
  "mcxcast.v1.KeyService": "security",
};
