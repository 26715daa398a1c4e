export interface DuplicateFilterOptions {
  /** How long after its first copy a packet is still recognised. Default 5000. */
  readonly holdMs?: number;
  /** The most packets remembered, rounded up to a power of two; each takes 28 octets. Default 32768. */
  readonly maxPackets?: number;
}

const INITIAL_PACKETS = 64;
const NONE = -1;

// The words of one entry.
const SSRC = 0;
const SEQUENCE = 1;
const TIMESTAMP = 2;
const SEEN_AT = 3;
const OLDER = 4;
const WORDS = 5;

/**
 * Passes the first copy of each RTP packet (TS 24.581 §10.2.3).
 *
 * It is the exact set of the (SSRC, sequence number, timestamp) triples seen within `holdMs`. A window over
 * sequence numbers would have to guess at wraps, lagging legs and restarts; a set has no order to get wrong.
 * A sender that restarts on numbers it has just used differs in its timestamps, so both runs are remembered
 * side by side. What the filter has forgotten it passes: a doubt costs airtime, never a packet.
 *
 * Entries sit in a ring in order of arrival and are chained from a hash table, newest first. The ring doubles
 * while its oldest entry is still needed; at other times nothing is allocated.
 */
export class DuplicateFilter {
  readonly #holdMs: number;
  readonly #maxPackets: number;
  #entries = new Int32Array(INITIAL_PACKETS * WORDS);
  #buckets = new Int32Array(2 * INITIAL_PACKETS).fill(NONE);
  #capacity = INITIAL_PACKETS;
  #count = 0;
  #next = 0;

  constructor({ holdMs = 5000, maxPackets = 32_768 }: DuplicateFilterOptions = {}) {
    this.#holdMs = holdMs;
    this.#maxPackets = maxPackets;
  }

  /** Whether this is the first copy. `nowMs` is any clock that does not go back. */
  accept(ssrc: number, sequence: number, timestamp: number, nowMs: number): boolean {
    const entries = this.#entries;
    // Times are kept modulo 2^32 ms, and compared by their difference.
    const now = nowMs | 0;
    let slot = this.#buckets[this.#bucketOf(ssrc, sequence, timestamp)] ?? NONE;
    while (slot !== NONE) {
      const at = slot * WORDS;
      if (
        entries[at + SEQUENCE] === sequence &&
        entries[at + SSRC] === (ssrc | 0) &&
        entries[at + TIMESTAMP] === (timestamp | 0)
      ) {
        if (this.#isHeld(slot, now)) return false;
        break;
      }
      slot = entries[at + OLDER] ?? NONE;
    }
    if (this.#count === this.#capacity) {
      if (this.#capacity < this.#maxPackets && this.#isHeld(this.#next, now)) this.#grow();
      else this.#forgetOldest();
    }
    this.#remember(ssrc, sequence, timestamp, now);
    return true;
  }

  #isHeld(slot: number, now: number): boolean {
    return Math.abs((now - this.#word(slot, SEEN_AT)) | 0) <= this.#holdMs;
  }

  #remember(ssrc: number, sequence: number, timestamp: number, seenAt: number): void {
    const bucket = this.#bucketOf(ssrc, sequence, timestamp);
    const at = this.#next * WORDS;
    this.#entries[at + SSRC] = ssrc;
    this.#entries[at + SEQUENCE] = sequence;
    this.#entries[at + TIMESTAMP] = timestamp;
    this.#entries[at + SEEN_AT] = seenAt;
    this.#entries[at + OLDER] = this.#buckets[bucket] ?? NONE;
    this.#buckets[bucket] = this.#next;
    this.#next = (this.#next + 1) & (this.#capacity - 1);
    this.#count++;
  }

  /** The oldest entry of a full ring is the next to be written, and the last of its chain. */
  #forgetOldest(): void {
    const oldest = this.#next;
    const bucket = this.#bucketOf(
      this.#word(oldest, SSRC),
      this.#word(oldest, SEQUENCE),
      this.#word(oldest, TIMESTAMP),
    );
    let slot = this.#buckets[bucket] ?? NONE;
    if (slot === oldest) this.#buckets[bucket] = NONE;
    else {
      while (this.#word(slot, OLDER) !== oldest) slot = this.#word(slot, OLDER);
      this.#entries[slot * WORDS + OLDER] = NONE;
    }
    this.#count--;
  }

  #grow(): void {
    const old = this.#entries;
    const oldest = this.#next * WORDS;
    this.#capacity *= 2;
    this.#entries = new Int32Array(this.#capacity * WORDS);
    this.#buckets = new Int32Array(2 * this.#capacity).fill(NONE);
    this.#count = this.#next = 0;
    for (let step = 0; step < old.length; step += WORDS) {
      const word = (index: number): number => old[((oldest + step) % old.length) + index] ?? 0;
      this.#remember(word(SSRC), word(SEQUENCE), word(TIMESTAMP), word(SEEN_AT));
    }
  }

  #word(slot: number, index: number): number {
    return this.#entries[slot * WORDS + index] ?? 0;
  }

  #bucketOf(ssrc: number, sequence: number, timestamp: number): number {
    const mixed = Math.imul(Math.imul(ssrc ^ SALT, 0x85ebca6b) ^ timestamp, 0x9e3779b1);
    return (((mixed >>> 15) ^ mixed) + sequence) & (this.#buckets.length - 1);
  }
}

/** Keeps a sender from choosing packets that all share one chain. It changes no answer. */
const SALT = (Math.random() * 2 ** 32) | 0;
