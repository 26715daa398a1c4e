import { MbmsError } from "../errors.js";

export interface Fragment {
  readonly identification: number;
  readonly offset: number;
  readonly more: boolean;
}

interface PartialDatagram {
  readonly startedMs: number;
  readonly pieces: { readonly offset: number; readonly data: Buffer }[];
  octets: number;
  /** Known once the last fragment has come. */
  totalOctets?: number;
}

const MAX_DATAGRAMS = 64;
const MAX_PIECES = 4096;
const MAX_OCTETS = 0xffff;
const TIMEOUT_MS = 5000;

/** Joins IP fragments, in any order. Datagrams that stay incomplete are forgotten, the oldest first. */
export class Reassembly {
  readonly #partial = new Map<string, PartialDatagram>();

  /** The whole IP payload, if this fragment completes it. */
  add(
    addresses: Buffer,
    { identification, offset, more }: Fragment,
    data: Buffer,
    nowMs: number,
  ): Buffer | undefined {
    const key = `${addresses.toString("hex")}/${identification}`;
    const datagram = this.#find(key, nowMs);
    const { pieces } = datagram;
    if (pieces.some((piece) => piece.offset === offset && piece.data.equals(data))) return undefined;

    const end = offset + data.length;
    const total = datagram.totalOctets ?? (more ? MAX_OCTETS : Math.min(end, MAX_OCTETS));
    const clashes = pieces.some((piece) => {
      const pieceEnd = piece.offset + piece.data.length;
      return pieceEnd > total || (piece.offset < end && offset < pieceEnd);
    });
    // RFC 5722: an overlap spoils the whole datagram.
    if (clashes || end > total || (!more && end !== total) || pieces.length === MAX_PIECES) {
      this.#partial.delete(key);
      throw new MbmsError("IP_MALFORMED", `IP fragment at offset ${offset} does not fit the others`);
    }
    pieces.push({ offset, data: Buffer.from(data) });
    datagram.octets += data.length;
    if (!more) datagram.totalOctets = end;
    if (datagram.octets !== datagram.totalOctets) return undefined;

    this.#partial.delete(key);
    return Buffer.concat(pieces.sort((a, b) => a.offset - b.offset).map((piece) => piece.data));
  }

  #find(key: string, nowMs: number): PartialDatagram {
    const full = !this.#partial.has(key) && this.#partial.size >= MAX_DATAGRAMS;
    for (const [oldKey, { startedMs }] of this.#partial) {
      if (nowMs - startedMs <= TIMEOUT_MS && !(full && this.#partial.size >= MAX_DATAGRAMS)) break;
      this.#partial.delete(oldKey);
    }
    const datagram = this.#partial.get(key) ?? { startedMs: nowMs, pieces: [], octets: 0 };
    this.#partial.set(key, datagram);
    return datagram;
  }
}
