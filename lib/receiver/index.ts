export {
  type Announcement,
  type GroupData,
  type KeyDownload,
  parseUsageMessage,
} from "../protocol/announcement/index.js";
export { MbmsError } from "../protocol/errors.js";
export { formatTmgi, parseTmgi, type Tmgi } from "../protocol/tmgi.js";
export { ReceiverAlarm } from "./alarm.js";
export type { DropReason, GroupState, Media, Path, ReceiverEvent, ReceiverStats } from "./events.js";
export type { KeyStore, ReceiverKey } from "./key-store.js";
export { parseKeysFile } from "./keys-file.js";
export { MulticastReceiver, type MulticastReceiverOptions } from "./multicast-receiver.js";
export type { Identity, ReceiverOptions, Timing } from "./options.js";
export { Receiver } from "./receiver.js";
