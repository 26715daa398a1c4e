export type { AnnouncedBearer, Announcement, CancelledBearer } from "./announcement.js";
export type { Codec, FecDeclaration, GeneralPurpose, MediaOffer } from "./bearer-sdp.js";
export {
  type GroupData,
  type GroupDocument,
  groupDocument,
  PIDF_TYPE,
  parseGroupDocument,
} from "./group-data.js";
export { type MediaLines, mediaLines } from "./media-lines.js";
export { serviceNames } from "./names.js";
export type { ListeningStatus, Report, SuspensionStatus } from "./report.js";
export {
  announcementRequest,
  cancellationRequest,
  type Envelope,
  type KeyDownload,
  keyDownloadRequest,
  parseUsageMessage,
  reportRequest,
  type UsageMessage,
} from "./usage-message.js";
