import { type AppField, encodeAppPacket } from "./app-packet.js";
import { findField, numberField, readGroupId, readText, readUnsigned, uriField } from "./fields.js";

/** Group Dynamic Data Notify (TS 24.581 §9.4.4), the same for both services. */
export interface GroupDataNotify {
  readonly kind: "groupData";
  readonly ssrc: number;
  readonly groupId: string;
  /** No value means "normal": the field is left out. */
  readonly status?: "emergency" | "imminent-peril" | undefined;
  readonly statusChangedBy?: string | undefined;
  readonly callOngoing?: boolean | undefined;
  readonly broadcastAlias?: string | undefined;
  readonly regroupAlias?: string | undefined;
}

export const GROUP_DATA_SUBTYPE = 0;

const STATUSES = ["emergency", "imminent-peril"] as const;

/**
 * TS 24.581 §9.4.3 gives the group no ID. We send 5, the one value seen in use, and also read 20, the ID
 * of the transmission control field that it is coded as.
 */
const FIELD = {
  status: 0,
  statusChangedBy: 1,
  callOngoing: 2,
  broadcastAlias: 3,
  regroupAlias: 4,
  groupId: 5,
  groupIdentity: 20,
} as const;

export function decodeGroupDataNotify(ssrc: number, fields: readonly AppField[]): GroupDataNotify {
  const status = readUnsigned(findField(fields, FIELD.status), 2);
  const ongoing = readUnsigned(findField(fields, FIELD.callOngoing), 1);
  return {
    kind: "groupData",
    ssrc,
    groupId: readGroupId(findField(fields, FIELD.groupId, FIELD.groupIdentity)),
    status: status === undefined ? undefined : STATUSES[status],
    statusChangedBy: readText(findField(fields, FIELD.statusChangedBy)),
    callOngoing: ongoing === undefined ? undefined : ongoing === 1,
    broadcastAlias: readText(findField(fields, FIELD.broadcastAlias)),
    regroupAlias: readText(findField(fields, FIELD.regroupAlias)),
  };
}

export function encodeGroupDataNotify(
  message: Omit<GroupDataNotify, "kind"> & { kind?: "groupData" },
): Buffer {
  const fields = [
    ...numberField(FIELD.status, message.status && STATUSES.indexOf(message.status), 2),
    ...uriField(FIELD.statusChangedBy, message.statusChangedBy),
    ...uriField(FIELD.groupId, message.groupId),
    ...numberField(FIELD.callOngoing, message.callOngoing, 1),
    ...uriField(FIELD.broadcastAlias, message.broadcastAlias),
    ...uriField(FIELD.regroupAlias, message.regroupAlias),
  ];
  return encodeAppPacket({ name: "MCNC", subtype: GROUP_DATA_SUBTYPE, ssrc: message.ssrc, fields });
}
