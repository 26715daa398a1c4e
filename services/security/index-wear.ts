import { inBatches } from "../../lib/platform/keyring/in-batches.js";
import type { IndexBlock } from "../../lib/platform/keyring/index-blocks.js";
import { SRTCP_HIGH_INDEX, SRTCP_INDEX_LIMIT } from "../../lib/protocol/srtp/index.js";
import { unlessAnotherReplicaWon } from "./automatic-keys.js";
import { etagOfKey, type KeyRecord } from "./key-resource.js";
import type { Keys } from "./keys.js";

/** A quarter of our half of the index space is left. */
const WORN_MARK = SRTCP_INDEX_LIMIT - SRTCP_HIGH_INDEX / 4;

/** Keys that are running out of SRTCP indexes. Those that we generated, we replace. */
export class IndexWear {
  readonly #keys: Keys;
  readonly #worn = new Map<string, number>();

  constructor(keys: Keys) {
    this.#keys = keys;
  }

  note(name: string, keyId: number, { first, count }: IndexBlock): void {
    if (first + count >= WORN_MARK) this.#worn.set(name, keyId);
  }

  /** The keys whose worn version has no successor yet. */
  worn(): KeyRecord[] {
    return [...this.#worn].flatMap(([name, keyId]) => {
      const record = this.#keys.find(name);
      if (record?.stored.versions.at(-1)?.keyId === keyId) return [record];
      this.#worn.delete(name);
      return [];
    });
  }

  async replaceGenerated(): Promise<void> {
    const ours = this.worn().filter(({ stored }) => stored.versions.at(-1)?.generated);
    await inBatches(ours, 1, async (record) => {
      await this.#keys.rotate(record.name, {}, { etag: etagOfKey(record) }).catch(unlessAnotherReplicaWon);
    });
  }
}
