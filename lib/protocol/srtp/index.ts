export { GROUP_MEDIA_OVERHEAD, GroupMediaReceiver, GroupMediaSender } from "./group-media.js";
export {
  defaultCsId,
  formatKeyId,
  KEY_PURPOSES,
  type KeyPurpose,
  parseKeyId,
  purposeOfKeyId,
  randomKeyId,
} from "./key-id.js";
export {
  checkTrafficKey,
  deriveGroupMaster,
  deriveGukId,
  deriveMaster,
  generateTrafficKey,
  type MasterKey,
  type TrafficKey,
} from "./master-key.js";
export {
  readSrtcpTrailer,
  SRTCP_HIGH_INDEX,
  SRTCP_INDEX_LIMIT,
  SRTCP_OVERHEAD,
  SrtcpCipher,
  type SrtcpTrailer,
} from "./srtcp.js";
export { SrtcpInbound, SrtcpReceiver, SrtcpSender, type SrtpDrop } from "./srtcp-stream.js";
export { SrtpCipher } from "./srtp.js";
