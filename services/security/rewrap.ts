import type { StoredSecret } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import type { RewrapKeysResponse } from "../../lib/api/generated/mcxcast/v1/key.js";
import { inBatches } from "../../lib/platform/keyring/in-batches.js";
import { versionContext } from "../../lib/platform/keyring/sealed-master.js";
import type { Secrets } from "./secrets.js";
import type { Vault } from "./vault.js";

export function sealedParts({ content }: StoredSecret): Buffer[] {
  if (!content) return [];
  return content.$case === "key"
    ? content.value.versions.map(({ sealedValue }) => sealedValue)
    : [content.value];
}

/** Encrypts under the current key-encryption key whatever is under the spare. Safe to interrupt and repeat. */
export async function rewrap(
  secrets: Secrets,
  vault: Vault,
  signal: AbortSignal,
): Promise<RewrapKeysResponse> {
  await secrets.refresh();
  const stale = [...secrets.table.live.values()].filter((secret) =>
    sealedParts(secret).some((sealed) => !vault.isCurrent(sealed)),
  );
  const readable = stale.filter((secret) => sealedParts(secret).every((sealed) => vault.canOpen(sealed)));

  let rewrapped = 0;
  await inBatches(readable, 32, async ({ name }) => {
    signal.throwIfAborted();
    if (await secrets.change(name, (current) => current && { content: resealed(current, vault) }))
      rewrapped++;
  });
  return { rewrapped, unreadable: stale.length - readable.length };
}

function resealed({ name, content }: StoredSecret, vault: Vault): StoredSecret["content"] {
  const reseal = (sealed: Buffer, context: string): Buffer =>
    vault.seal(vault.open(sealed, context), context);
  if (content?.$case !== "key") return content && { ...content, value: reseal(content.value, name) };
  const versions = content.value.versions.map((version) => ({
    ...version,
    sealedValue: reseal(version.sealedValue, versionContext(name, version.keyId)),
  }));
  return { ...content, value: { ...content.value, versions } };
}
