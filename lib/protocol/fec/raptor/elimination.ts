import type { Equations } from "./equations.js";
import type { Peeling } from "./peeling.js";

/** Rows of bits, `words` 32-bit words each. */
export interface BitRows {
  readonly words: number;
  readonly bits: Int32Array;
}

export interface Elimination {
  /** As many independent rows as there are inactive columns. */
  readonly rows: readonly number[];
  /** For each inactive column, the places in `rows` that add up to it. */
  readonly sums: readonly (readonly number[])[];
}

/** For each column, the inactive columns that its value depends on. */
export function traceInactive(equations: Equations, peeling: Peeling): BitRows {
  const { pivotRows, pivotColumns, inactiveColumns } = peeling;
  const words = (inactiveColumns.length + 31) >> 5;
  const traced = { words, bits: new Int32Array(equations.columns * words) };
  inactiveColumns.forEach((column, place) => {
    traced.bits[column * words + (place >> 5)] = 1 << place;
  });
  for (let i = 0; i < pivotRows.length; i++) {
    sumRow(equations, pivotRows[i] ?? 0, traced, traced.bits, (pivotColumns[i] ?? 0) * words);
  }
  return traced;
}

/**
 * The second phase (RFC 5053 §5.5.2.3): Gauss-Jordan elimination of the inactive columns, over the rows
 * that are no pivots. Returns nothing if their rank falls short.
 */
export function eliminate(equations: Equations, peeling: Peeling, traced: BitRows): Elimination | undefined {
  const size = peeling.inactiveColumns.length;
  const { words } = traced;
  const isPivot = new Uint8Array(equations.rows);
  for (const row of peeling.pivotRows) isPivot[row] = 1;

  // Row i holds coefficients, then the chosen rows that it is the sum of. It alone has bit leads[i].
  const width = 2 * words;
  const basis = new Int32Array(size * width);
  const leads: number[] = [];
  const rows: number[] = [];
  for (let row = 0; row < equations.rows && rows.length < size; row++) {
    if (isPivot[row]) continue;
    const rank = rows.length;
    const at = rank * width;
    basis.fill(0, at, at + width);
    sumRow(equations, row, traced, basis, at);
    basis[at + words + (rank >> 5)] = 1 << rank;
    for (let i = 0; i < rank; i++) {
      if (hasBit(basis, at, leads[i] ?? 0)) addWords(basis, at, i * width, width);
    }
    const lead = firstBit(basis, at, words);
    if (lead < 0) continue;
    for (let i = 0; i < rank; i++) {
      if (hasBit(basis, i * width, lead)) addWords(basis, i * width, at, width);
    }
    leads.push(lead);
    rows.push(row);
  }
  if (rows.length < size) return undefined;

  const sums: number[][] = rows.map(() => []);
  leads.forEach((lead, i) => {
    for (let place = 0; place < size; place++) {
      if (hasBit(basis, i * width + words, place)) sums[lead]?.push(place);
    }
  });
  return { rows, sums };
}

/** The lowest bit that is set in `words` words from `at`, or -1. */
export function firstBit(bits: Int32Array, at: number, words: number): number {
  for (let word = 0; word < words; word++) {
    const value = bits[at + word] ?? 0;
    if (value !== 0) return 32 * word + 31 - Math.clz32(value & -value);
  }
  return -1;
}

function sumRow(
  { starts, items }: Equations,
  row: number,
  traced: BitRows,
  out: Int32Array,
  to: number,
): void {
  const { words, bits } = traced;
  const start = starts[row] ?? 0;
  const end = starts[row + 1] ?? 0;
  for (let word = 0; word < words; word++) {
    let sum = 0;
    for (let at = start; at < end; at++) sum ^= bits[(items[at] ?? 0) * words + word] ?? 0;
    out[to + word] = sum;
  }
}

function hasBit(bits: Int32Array, at: number, bit: number): boolean {
  return (((bits[at + (bit >> 5)] ?? 0) >> bit) & 1) === 1;
}

function addWords(bits: Int32Array, to: number, from: number, words: number): void {
  for (let word = 0; word < words; word++)
    bits[to + word] = (bits[to + word] ?? 0) ^ (bits[from + word] ?? 0);
}
