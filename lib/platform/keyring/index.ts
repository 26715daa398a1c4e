export type { MulticastKey } from "./held-version.js";
export { Keyring, type KeyringOptions } from "./keyring.js";
export type { LegDrop, LegKey, LegPurpose } from "./leg-key.js";
