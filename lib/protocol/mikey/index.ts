export {
  deriveUid,
  type KmsCommunity,
  keyPeriodAt,
  keyPeriodStartMs,
  type SigningKeys,
  type UserKeys,
} from "./identity.js";
export {
  buildKeyMessage,
  checkKmsMaterial,
  type KeyDelivery,
  type KeyRecipient,
  type OpenedKey,
  openKeyMessage,
} from "./key-transport.js";
export { decodeKeyMessage, type KeyMessage, type Party } from "./message.js";
