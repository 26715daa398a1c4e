import type { IndexMarks } from "./index-marks.js";
import type { KeyDelivery } from "./key-delivery.js";
import type { Keys } from "./keys.js";
import type { Secrets } from "./secrets.js";
import type { Settings } from "./settings.js";
import type { Vault } from "./vault.js";

/** What the service's APIs and reports are made from. */
export interface Parts {
  readonly settings: Settings;
  readonly vault: Vault;
  readonly secrets: Secrets;
  readonly marks: IndexMarks;
  readonly keys: Keys;
  readonly delivery: KeyDelivery;
}
