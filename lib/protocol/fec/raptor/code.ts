import { MbmsError } from "../../errors.js";
import { SYSTEMATIC_INDEXES, V0, V1 } from "./tables.js";

export const MIN_SOURCE_SYMBOLS = 4;
export const MAX_SOURCE_SYMBOLS = 8192;
/** The most intermediate symbols that one encoding symbol adds up. */
export const MAX_DEGREE = 40;

/** The sizes of the code for one block, named as in RFC 5053 §5.4.2.3. */
export interface Code {
  /** Source symbols. */
  readonly k: number;
  /** LDPC symbols. */
  readonly s: number;
  /** Half symbols. */
  readonly h: number;
  /** Intermediate symbols: K + S + H. */
  readonly l: number;
  readonly lPrime: number;
  readonly j: number;
}

export function codeFor(k: number): Code {
  const j = SYSTEMATIC_INDEXES[k - MIN_SOURCE_SYMBOLS];
  if (j === undefined) {
    throw new MbmsError("FEC_BLOCK_INVALID", `a Raptor block has 4 to 8192 source symbols, not ${k}`);
  }
  let x = 1;
  while (x * (x - 1) < 2 * k) x++;
  const s = primeFrom(Math.ceil(k / 100) + x);
  let h = 1;
  while (binomial(h, Math.ceil(h / 2)) < k + s) h++;
  const l = k + s + h;
  return { k, s, h, l, lPrime: primeFrom(l), j };
}

/**
 * Writes the intermediate symbols that make up encoding symbol `esi`, each plus `base`, into `out` from
 * `at`, and returns where they end (Trip and LTEnc, RFC 5053 §5.4.4).
 */
export function writeLtColumns(code: Code, esi: number, out: Uint16Array, at: number, base = 0): number {
  const { l, lPrime, j } = code;
  // Each factor is below 2^16, so the product is exact as an unsigned 32-bit value.
  const stride = (Math.imul(esi % 65521, (53591 + 997 * j) % 65521) >>> 0) % 65521;
  const y = (10267 * (j + 1) + stride) % 65521;
  const end = at + Math.min(degree(rand(y, 0) & 0xfffff), l);
  const step = 1 + (rand(y, 1) % (lPrime - 1));
  let column = rand(y, 2) % lPrime;
  for (let next = at; next < end; ) {
    if (column < l) out[next++] = base + column;
    column += step;
    if (column >= lPrime) column -= lPrime;
  }
  return end;
}

/** Writes the columns of LDPC equation `row` into `out` from `at`, and returns where they end. */
export function writeLdpcColumns({ k, s }: Code, row: number, out: Uint16Array, at: number): number {
  let next = at;
  // RFC 5053 §5.4.2.3 gives each column's three rows. In every run of S columns, that is inverted here.
  for (let first = 0, step = 1; first < k; first += s, step = (step % (s - 1)) + 1) {
    for (let n = 0, place = row; n < 3; n++) {
      if (first + place < k) out[next++] = first + place;
      place -= step;
      if (place < 0) place += s;
    }
  }
  out[next++] = k + row;
  return next;
}

/** Writes the columns of Half equation `row` into `out` from `at`, and returns where they end. */
export function writeHalfColumns({ k, s, h }: Code, row: number, out: Uint16Array, at: number): number {
  const patterns = halfPatterns(h);
  let next = at;
  for (let column = 0; column < k + s; column++) {
    // Without a branch: the bit is as good as random, and would be mispredicted half of the time.
    out[next] = column;
    next += ((patterns[column] ?? 0) >> row) & 1;
  }
  out[next++] = k + s + row;
  return next;
}

const patternsByWidth = new Map<number, Uint16Array>();

/** The Gray codes of `h` bits in which half of the bits, rounded up, are set. */
function halfPatterns(h: number): Uint16Array {
  let patterns = patternsByWidth.get(h);
  if (patterns) return patterns;
  patterns = new Uint16Array(binomial(h, Math.ceil(h / 2)));
  for (let n = 1, found = 0; found < patterns.length; n++) {
    const gray = n ^ (n >> 1);
    let ones = 0;
    for (let rest = gray; rest !== 0; rest &= rest - 1) ones++;
    if (ones === Math.ceil(h / 2)) patterns[found++] = gray;
  }
  patternsByWidth.set(h, patterns);
  return patterns;
}

function rand(y: number, i: number): number {
  return ((V0[(y + i) & 255] ?? 0) ^ (V1[((y >> 8) + i) & 255] ?? 0)) >>> 0;
}

/** RFC 5053 §5.4.4.2 */
function degree(v: number): number {
  if (v < 10241) return 1;
  if (v < 491582) return 2;
  if (v < 712794) return 3;
  if (v < 831695) return 4;
  if (v < 948446) return 10;
  return v < 1032189 ? 11 : MAX_DEGREE;
}

function primeFrom(least: number): number {
  for (let divisor = 2; divisor * divisor <= least; divisor++) {
    if (least % divisor === 0) return primeFrom(least + 1);
  }
  return least;
}

function binomial(n: number, chosen: number): number {
  let result = 1;
  for (let i = 1; i <= chosen; i++) result = (result * (n - chosen + i)) / i;
  return result;
}
