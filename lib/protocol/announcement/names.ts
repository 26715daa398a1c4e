import type { ServiceKind } from "../service-kind.js";

/** What differs between the SIP bodies of MCVideo (TS 24.281) and MCPTT (TS 24.379). */
export interface ServiceNames {
  readonly icsi: string;
  readonly usageType: string;
  readonly usageRoot: string;
  readonly usageNamespace: string;
  readonly infoType: string;
  readonly infoNamespace: string;
  readonly presenceNamespace: string;
  /** The format of a control `m=` line. */
  readonly controlFormat: string;
}

export function serviceNames(service: ServiceKind): ServiceNames {
  return {
    icsi: `urn:urn-7:3gpp-service.ims.icsi.${service}`,
    usageType: `application/vnd.3gpp.${service}-mbms-usage-info+xml`,
    usageRoot: `${service}-mbms-usage-info`,
    usageNamespace: `urn:3gpp:ns:${service}MbmsUsage:1.0`,
    infoType: `application/vnd.3gpp.${service}-info+xml`,
    infoNamespace: `urn:3gpp:ns:${service}Info:1.0`,
    presenceNamespace: `urn:3gpp:ns:${service}PresInfo:1.0`,
    controlFormat: service === "mcvideo" ? "MCVideo" : "MCPTT",
  };
}
