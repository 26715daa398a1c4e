import type { ServiceKind } from "../service-kind.js";
import { decodeTmgi, encodeTmgi, type Tmgi } from "../tmgi.js";
import { type AppField, BEARER_ANNOUNCEMENT_SUBTYPE, encodeAppPacket, malformed } from "./app-packet.js";
import { findField, numberField, readGroupId, readUnsigned, uriField } from "./fields.js";
import { decodeMbmsSubchannel, encodeMbmsSubchannel, type MbmsSubchannel } from "./mbms-subchannel.js";
import { SERVICES } from "./services.js";

interface AboutGroup {
  readonly service: ServiceKind;
  /** The SSRC of the general purpose subchannel, wherever the message travels. */
  readonly ssrc: number;
  readonly groupId: string;
}

/** TS 24.581 §9.3.4. */
export interface MapGroupToBearer extends AboutGroup {
  readonly kind: "map";
  /** Left out, the group is on the bearer that carried this message. */
  readonly tmgi?: Tmgi | undefined;
  readonly subchannel: MbmsSubchannel;
}

/** TS 24.581 §9.3.5. */
export interface UnmapGroupToBearer extends AboutGroup {
  readonly kind: "unmap";
}

/** TS 24.380 §8.4.6. */
export interface ApplicationPaging extends AboutGroup {
  readonly kind: "paging";
}

export interface BearerAnnouncement {
  readonly kind: "bearerAnnouncement";
  readonly service: ServiceKind;
  /** The bearer, then its alternatives. */
  readonly tmgis: readonly Tmgi[];
  readonly monitoring?: boolean | undefined;
}

export type SubchannelControl =
  MapGroupToBearer | UnmapGroupToBearer | ApplicationPaging | BearerAnnouncement;

/** By subtype (TS 24.581 §9.3.2). */
export const SUBCHANNEL_MESSAGES = [
  { kind: "map", title: "Map Group To Bearer" },
  { kind: "unmap", title: "Unmap Group To Bearer" },
  { kind: "paging", title: "Application Paging" },
  { kind: "bearerAnnouncement", title: "Bearer Announcement" },
] as const;

/** TS 24.581 §9.3.3.1. Before TS 24.380 V13.3.0 the group had ID 3. */
const FIELD = { subchannel: 0, tmgi: 1, groupId: 2, monitoringState: 3, oldGroupId: 3 } as const;

export function decodeSubchannelControl(
  service: ServiceKind,
  kind: SubchannelControl["kind"],
  ssrc: number,
  fields: readonly AppField[],
): SubchannelControl {
  const tmgis = fields.filter(({ id }) => id === FIELD.tmgi).map(({ value }) => decodeTmgi(value));
  if (kind === "bearerAnnouncement") {
    if (tmgis.length === 0) throw malformed("Bearer Announcement has no TMGI field");
    const state = readUnsigned(findField(fields, FIELD.monitoringState), 1);
    return { kind, service, tmgis, monitoring: state === undefined ? undefined : state === 1 };
  }
  const ids = kind === "paging" ? [FIELD.groupId] : [FIELD.groupId, FIELD.oldGroupId];
  const groupId = readGroupId(findField(fields, ...ids));
  if (kind !== "map") return { kind, service, ssrc, groupId };

  const subchannel = findField(fields, FIELD.subchannel);
  if (!subchannel) throw malformed("Map Group To Bearer has no MBMS Subchannel field");
  return {
    kind,
    service,
    ssrc,
    groupId,
    tmgi: tmgis[0],
    subchannel: decodeMbmsSubchannel(service, subchannel),
  };
}

export function encodeSubchannelControl(message: SubchannelControl): Buffer {
  const name = SERVICES[message.service].subchannelName;
  if (message.kind === "bearerAnnouncement") {
    const fields = [
      ...message.tmgis.map(tmgiField),
      ...numberField(FIELD.monitoringState, message.monitoring, 1),
    ];
    return encodeAppPacket({ name, subtype: BEARER_ANNOUNCEMENT_SUBTYPE, ssrc: undefined, fields });
  }
  const fields = uriField(FIELD.groupId, message.groupId);
  if (message.kind === "map") {
    if (message.tmgi) fields.push(tmgiField(message.tmgi));
    fields.push({ id: FIELD.subchannel, value: encodeMbmsSubchannel(message.service, message.subchannel) });
  }
  const subtype = SUBCHANNEL_MESSAGES.findIndex(({ kind }) => kind === message.kind);
  return encodeAppPacket({ name, subtype, ssrc: message.ssrc, fields });
}

function tmgiField(tmgi: Tmgi): AppField {
  return { id: FIELD.tmgi, value: encodeTmgi(tmgi) };
}
