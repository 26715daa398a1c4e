export {
  type AppField,
  type AppPacket,
  decodeAppPacket,
  encodeAppPacket,
  isBearerAnnouncement,
  splitRtcp,
} from "./app-packet.js";
export {
  type ControlMessage,
  decodeControl,
  isTransmissionControl,
  type UnknownMessage,
} from "./control-message.js";
export { type ExplainedField, type ExplainedMessage, explainControl, formatSsrc } from "./explain.js";
export { MAX_URI_OCTETS } from "./fields.js";
export { encodeGroupDataNotify, type GroupDataNotify } from "./group-data-notify.js";
export {
  type MbmsSubchannel,
  SUBCHANNEL_LAYOUTS,
  type SubchannelLayout,
  type SubchannelLine,
} from "./mbms-subchannel.js";
export { SERVICES, type ServiceTable, type SubchannelTimers, type TransmissionType } from "./services.js";
export {
  type ApplicationPaging,
  type BearerAnnouncement,
  encodeSubchannelControl,
  type MapGroupToBearer,
  type SubchannelControl,
  type UnmapGroupToBearer,
} from "./subchannel-control.js";
export {
  broadcastCopy,
  encodeAck,
  encodeTransmissionControl,
  SOURCE,
  type TransmissionControl,
  type TransmissionDraft,
  type TransmissionKind,
  type Urgency,
} from "./transmission-control.js";
