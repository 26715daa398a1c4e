export { DuplicateFilter, type DuplicateFilterOptions } from "./duplicate-filter.js";
export {
  decodeRtp,
  encodeRtp,
  isRtcp,
  RTP_HEADER_OCTETS,
  type RtpPacket,
  rtpHeaderLength,
  rtpMarker,
  rtpPayloadType,
  rtpSequence,
  rtpSsrc,
  rtpTimestamp,
} from "./packet.js";
export { sequenceAdd, sequenceDelta, timestampDelta } from "./sequence.js";
