import {
  type SealedKey,
  SecurityBusServiceService,
} from "../../lib/api/generated/mcxcast/bus/v1/security.js";
import { KEY_CHANGED } from "../../lib/api/topics.js";
import type { BearerDirectory } from "../../lib/platform/bearer-directory.js";
import type { ServiceContext } from "../../lib/platform/service/context.js";

const REFRESH_MS = 3000;

/** Follows the names and versions of the MSCCKs and MuSiKs. Their secrets never come here. */
export function followMulticastKeys(
  context: ServiceContext<unknown>,
  bearers: BearerDirectory,
  onChange: (keys: readonly SealedKey[]) => void,
): void {
  const security = context.bus.client(SecurityBusServiceService);
  let known = "";
  const refresh = context.every("read keys", REFRESH_MS, async () => {
    // A cluster without secure bearers need not run `security`.
    if (!bearers.all().some((bearer) => bearer.secure)) return;
    const { keys } = await security.readKeys({ allMulticast: true });
    const text = keys.map(({ name, revision, versions }) => `${name} ${revision} ${versions.length}`).join();
    if (text === known) return;
    known = text;
    onChange(keys);
  });
  bearers.onChange(() => refresh.trigger());
  context.bus.onReconnect(() => refresh.trigger());
  context.bus.subscribe(KEY_CHANGED, ({ multicast }) => {
    if (multicast) refresh.trigger();
  });
}
