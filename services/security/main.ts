import { SecurityBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/security.js";
import { KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";
import { provideKeys } from "./automatic-keys.js";
import { busHandlers } from "./bus-api.js";
import { IndexMarks } from "./index-marks.js";
import { IndexWear } from "./index-wear.js";
import { keyHandlers } from "./key-api.js";
import { KeyDelivery } from "./key-delivery.js";
import { Keys } from "./keys.js";
import { MikeyPool } from "./mikey-pool.js";
import { report } from "./reports.js";
import { Secrets } from "./secrets.js";
import type { Settings } from "./settings.js";
import { Vault } from "./vault.js";

export function start(context: ServiceContext<Settings>): void {
  const { settings, bus, store, log } = context;
  const vault = new Vault(settings);
  if (!vault.configured) log.info("security.keyEncryptionKey is not set, so keys will be refused");

  const pool = new MikeyPool(settings.mikey);
  context.onStop(() => pool.close());
  const bearers = new BearerDirectory({ bus, log });
  context.onStop(() => bearers.close());

  const secrets = new Secrets(context);
  const marks = new IndexMarks(bus.keyValue("srtcp-marks"), store);
  const keys = new Keys(context, { secrets, vault, marks });
  const parts = {
    settings,
    vault,
    secrets,
    marks,
    keys,
    delivery: new KeyDelivery({ secrets, vault, pool }),
  };
  const wear = new IndexWear(keys);

  const mirror = context.every("mirror high-water marks", 1000, async () => {
    if (bus.connected) await marks.reconcile();
  });
  const doubtMarks = (): void => {
    marks.doubtAll();
    mirror.trigger();
  };
  store.onDataLoss(doubtMarks);
  store.onReconnect(() => mirror.trigger());
  bus.onReconnect(doubtMarks);

  const provide = context.every("provide multicast keys", 1000, async () => {
    if (!vault.configured || !bearers.loaded || !store.connected) return;
    // Before the backup has been read, a key that seems to be missing may only be lost from Redis.
    if (secrets.complete) await provideKeys(keys, bearers);
  });
  bearers.onChange(() => provide.trigger());
  context.every("replace worn keys", 1000, () => wear.replaceGenerated());

  context.serveGrpc(KeyServiceService, keyHandlers(parts));
  bus.serve(SecurityBusServiceService, busHandlers(context, parts, wear));
  report(context, parts, { wear, pool, bearers });
}
