/** How long after a group-wide message its copies for other members are expected. */
const WINDOW_MS = 1000;
const MAX_RECENT = 32;

/** One message that went on the bearer, standing for all its copies. */
export interface Merged {
  readonly key: string;
  readonly sequence: number | undefined;
  readonly serial: number;
  readonly atMs: number;
}

/** How far one member's copies have got. */
export interface Cursor {
  /** The last message that was sent before the member listened. */
  readonly joinedSerial: number;
  /** The last message that one of its copies was matched to. */
  seenSerial: number;
}

export type Verdict =
  | { readonly kind: "copy"; readonly message: Merged }
  /** The bearer carried it before this member listened. */
  | { readonly kind: "missed" };

/**
 * Matches the controlling function's per-member copies to one broadcast message each (TS 24.581
 * §10.2.3.2, §10.2.3.3). MCVideo notifications carry no sequence number, so equal messages are told apart
 * by each member's own order: Taken, Idle, Taken is three messages however the legs interleave.
 */
export class MessageMerger {
  #recent: Merged[] = [];
  #serial = 0;

  cursor(): Cursor {
    return { joinedSerial: this.#serial, seenSerial: 0 };
  }

  isRecent(key: string, nowMs: number): boolean {
    return this.#recent.some((message) => message.key === key && nowMs - message.atMs < WINDOW_MS);
  }

  /** The verdict on a copy that needs no new broadcast, if it is one. */
  match(cursor: Cursor, key: string, sequence: number | undefined, nowMs: number): Verdict | undefined {
    this.#recent = this.#recent.filter((message) => nowMs - message.atMs < WINDOW_MS);
    const equal = this.#recent.filter((message) => message.key === key);
    const retransmitted = ({ serial, sequence: stored }: Merged): boolean =>
      serial === cursor.seenSerial && stored === sequence;
    const message = equal.find(({ serial }) => serial > cursor.seenSerial) ?? equal.find(retransmitted);
    if (!message) return undefined;
    cursor.seenSerial = message.serial;
    return message.serial <= cursor.joinedSerial ? { kind: "missed" } : { kind: "copy", message };
  }

  add(cursor: Cursor, key: string, sequence: number | undefined, nowMs: number): Merged {
    const message = { key, sequence, serial: ++this.#serial, atMs: nowMs };
    if (this.#recent.push(message) > MAX_RECENT) this.#recent.shift();
    cursor.seenSerial = message.serial;
    return message;
  }
}
