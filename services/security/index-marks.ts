import { IndexMark } from "../../lib/api/generated/mcxcast/store/v1/security.js";
import type { KeyValue } from "../../lib/platform/bus/key-value.js";
import type { IndexBlock } from "../../lib/platform/keyring/index-blocks.js";
import { recordFormat } from "../../lib/platform/store/record.js";
import { asList, asNumber, asText } from "../../lib/platform/store/reply.js";
import { defineScript } from "../../lib/platform/store/script.js";
import type { Store } from "../../lib/platform/store/store.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { SRTCP_HIGH_INDEX, SRTCP_INDEX_LIMIT } from "../../lib/protocol/srtp/index.js";

const FORMAT = recordFormat("index mark", 1, IndexMark);
const ATTEMPTS = 20;
const AT_ONCE = 32;
const MAX_REMEMBERED = 100_000;

/** Takes a fingerprint, a floor and a count. Moves the mark past a block, and returns where that begins. */
const ADVANCE = defineScript(`
local first = math.max(tonumber(redis.call("HGET", KEYS[1], ARGV[1]) or 0), tonumber(ARGV[2]))
redis.call("HSET", KEYS[1], ARGV[1], math.min(first + tonumber(ARGV[3]), ${SRTCP_INDEX_LIMIT}))
return first
`);

/**
 * For each master key, the first SRTCP index that nobody has been given. Under GCM an index that is used
 * twice gives the key stream away, so a mark never falls and is never removed, not even with its key,
 * which could be imported again.
 *
 * JetStream decides, by compare-and-set. Redis mirrors it and this process remembers what it has seen;
 * a block begins at the highest of the three.
 */
export class IndexMarks {
  readonly #bucket: KeyValue;
  readonly #store: Store;
  readonly #mirror: string;
  readonly #remembered = new Map<string, number>();
  readonly #doubtful = new Set<string>();
  #doubtsAll = true;

  constructor(bucket: KeyValue, store: Store) {
    this.#bucket = bucket;
    this.#store = store;
    this.#mirror = store.key("srtcp-marks", "v1");
  }

  /** The last block may be short. */
  async reserve(fingerprint: string, count: number, floor: number): Promise<IndexBlock> {
    const first = await this.#advance(fingerprint, count, floor);
    if (first >= SRTCP_INDEX_LIMIT) {
      throw new MbmsError("SRTCP_INDEX_EXHAUSTED", "the key has no SRTCP indexes left: rotate it");
    }
    return { first, count: Math.min(count, SRTCP_INDEX_LIMIT - first) };
  }

  /** Puts the mark in both stores. For a new key, this is what lets it do without Redis later. */
  async settle(fingerprint: string): Promise<void> {
    this.#doubtful.add(fingerprint);
    await this.#advance(fingerprint, 0, 0);
  }

  /** For when either store may have lost data. */
  doubtAll(): void {
    this.#doubtsAll = true;
  }

  /** Raises each store to the other, so that the next loss may be of either. */
  async reconcile(): Promise<void> {
    if (!this.#store.connected) return;
    // First, so that what is known to be behind never waits for the long listing.
    await this.#settleDoubtful();
    if (!this.#doubtsAll) return;
    const all = [...(await this.#bucket.keys()), ...(await this.#mirrored()), ...this.#remembered.keys()];
    this.#doubtsAll = false;
    for (const fingerprint of all) this.#doubtful.add(fingerprint);
    await this.#settleDoubtful();
  }

  async #settleDoubtful(): Promise<void> {
    const fingerprints = [...this.#doubtful];
    while (fingerprints.length > 0 && this.#store.connected) {
      await Promise.all(fingerprints.splice(0, AT_ONCE).map((fingerprint) => this.settle(fingerprint)));
    }
  }

  async #advance(fingerprint: string, count: number, floor: number): Promise<number> {
    let useMirror = true;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const entry = await this.#bucket.get(fingerprint);
      const stored = entry && parseMark(entry.value);
      const lowest = Math.max(SRTCP_HIGH_INDEX, floor, stored ?? 0, this.#remembered.get(fingerprint) ?? 0);
      const mirrored: number | undefined = useMirror
        ? await this.#advanceMirror(fingerprint, lowest, count)
        : undefined;
      useMirror = mirrored !== undefined;
      if (!entry && !useMirror) {
        throw new MbmsError(
          "SRTCP_INDEX_UNAVAILABLE",
          "JetStream has no high-water mark for the key and Redis cannot be asked, so no index is known to be unused",
        );
      }

      const first = mirrored ?? lowest;
      const mark = Math.min(first + count, SRTCP_INDEX_LIMIT);
      if (
        mark === stored ||
        (await this.#bucket.compareAndSet(fingerprint, FORMAT.encode({ nextIndex: mark }), entry?.revision))
      ) {
        this.#remember(fingerprint, mark);
        if (useMirror) this.#doubtful.delete(fingerprint);
        else this.#doubtful.add(fingerprint);
        return first;
      }
    }
    throw new MbmsError("SRTCP_INDEX_UNAVAILABLE", "too many reservations under one key at once");
  }

  async #advanceMirror(fingerprint: string, floor: number, count: number): Promise<number | undefined> {
    try {
      return asNumber(await this.#store.run(ADVANCE, [this.#mirror], [fingerprint, floor, count]));
    } catch (error) {
      if (error instanceof MbmsError) return undefined;
      throw error;
    }
  }

  async #mirrored(): Promise<string[]> {
    const fingerprints: string[] = [];
    let cursor = "0";
    do {
      const [next = null, page = null] = asList(
        await this.#store.command(["HSCAN", this.#mirror, cursor, "COUNT", 1000]),
      );
      fingerprints.push(
        ...asList(page)
          .filter((_, place) => place % 2 === 0)
          .map(asText),
      );
      cursor = asText(next);
    } while (cursor !== "0");
    return fingerprints;
  }

  #remember(fingerprint: string, mark: number): void {
    const highest = Math.max(mark, this.#remembered.get(fingerprint) ?? 0);
    this.#remembered.delete(fingerprint);
    this.#remembered.set(fingerprint, highest);
    if (this.#remembered.size > MAX_REMEMBERED) {
      const [oldest = fingerprint] = this.#remembered.keys();
      this.#remembered.delete(oldest);
    }
  }
}

function parseMark(bytes: Buffer): number {
  const { nextIndex } = FORMAT.decode(bytes);
  if (nextIndex < SRTCP_HIGH_INDEX)
    throw new MbmsError("RECORD_MALFORMED", "an SRTCP high-water mark is damaged");
  return nextIndex;
}
