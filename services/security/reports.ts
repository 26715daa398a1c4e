import type { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { MbmsError, type Reason } from "../../lib/protocol/errors.js";
import { KEY_PURPOSES } from "../../lib/protocol/srtp/index.js";
import type { IndexWear } from "./index-wear.js";
import type { MikeyPool } from "./mikey-pool.js";
import type { Parts } from "./parts.js";
import { sealedParts } from "./rewrap.js";
import type { Settings } from "./settings.js";

interface Problem {
  readonly reason: Reason;
  readonly message: string;
}

const MAX_WORN_LISTED = 10;

/** What `mcxcast status` and Prometheus learn about keys. */
export function report(
  context: ServiceContext<Settings>,
  { keys, secrets, vault, delivery }: Parts,
  { wear, pool, bearers }: { wear: IndexWear; pool: MikeyPool; bearers: BearerDirectory },
): void {
  const { metrics, shared } = context;
  metrics.gaugeFrom({ name: "keys", help: "Stored keys.", labels: ["purpose"] }, () => {
    const all = keys.all();
    return KEY_PURPOSES.map(
      (purpose) => [{ purpose }, all.filter((key) => key.purpose === purpose).length] as const,
    );
  });
  metrics.gaugeFrom(
    { name: "worn_keys", help: "Keys with less than a quarter of their SRTCP indexes left." },
    () => wear.worn().length,
  );
  metrics.gaugeFrom(
    { name: "key_messages_waiting", help: "MIKEY-SAKKE messages in the queue." },
    () => pool.waiting,
  );
  metrics.gaugeFrom(
    {
      name: "kms_material_expiry_timestamp_seconds",
      help: "When the last imported signing key ends. Absent without KMS material.",
      labels: [],
    },
    () => {
      const expiry = delivery.hasMaterial ? delivery.describeMaterial().expireTime : undefined;
      return expiry ? [[{}, expiry.getTime() / 1000] as const] : [];
    },
  );

  function* problems(): Generator<Problem> {
    const unreadable = [...secrets.table.live.values()].filter((secret) =>
      sealedParts(secret).some((sealed) => !vault.canOpen(sealed)),
    ).length;
    if (unreadable > 0) {
      const message = `${unreadable} stored records are under a key-encryption key that this replica lacks`;
      yield { reason: "KEY_ENCRYPTION_KEY_REFUSED", message };
    }
    for (const { name } of wear.worn().slice(0, MAX_WORN_LISTED)) {
      yield {
        reason: "SRTCP_INDEX_EXHAUSTED",
        message: `${name} is running out of SRTCP indexes: rotate it`,
      };
    }

    if (!bearers.all().some(({ secure }) => secure)) return;
    if (!vault.configured || !shared.cluster.transportSecret) {
      const message = "secure bearers need security.keyEncryptionKey and cluster.transportSecret";
      yield { reason: "KEYS_REFUSED", message };
      return;
    }
    try {
      delivery.signerAt(Date.now());
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      yield { reason: error.reason, message: error.message };
    }
  }
  context.reportProblems(() => [...problems()]);
}
