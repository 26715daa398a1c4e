import { type Equations, type Lists, transpose } from "./equations.js";

/** An order in which each pivot row has one new column, besides earlier pivots and inactive columns. */
export interface Peeling {
  readonly pivotRows: Uint16Array;
  readonly pivotColumns: Uint16Array;
  readonly inactiveColumns: Uint16Array;
}

/**
 * The first phase of inactivation decoding (RFC 5053 §5.5.2.2). A row with one active column solves it.
 * When there is none, a column of a shortest row is made inactive: left to dense elimination.
 */
export function peel(equations: Equations): Peeling {
  const active = new ActiveColumns(equations);
  const pivotRows = new Uint16Array(equations.columns);
  const pivotColumns = new Uint16Array(equations.columns);
  const inactiveColumns = new Uint16Array(equations.columns);
  let pivots = 0;
  let inactive = 0;
  for (let row = active.shortestRow(); row >= 0; row = active.shortestRow()) {
    const column = active.busiestColumn(row);
    if (active.degree(row) === 1) {
      pivotRows[pivots] = row;
      pivotColumns[pivots++] = column;
    } else {
      inactiveColumns[inactive++] = column;
    }
    active.retire(column);
  }
  for (let column = 0; column < equations.columns; column++) {
    if (active.has(column)) inactiveColumns[inactive++] = column;
  }
  return {
    pivotRows: pivotRows.subarray(0, pivots),
    pivotColumns: pivotColumns.subarray(0, pivots),
    inactiveColumns: inactiveColumns.subarray(0, inactive),
  };
}

/** The columns that are neither solved nor inactive, and how many of them each sparse row has. */
class ActiveColumns {
  readonly #rows: Lists;
  readonly #columns: Lists;
  readonly #retired: Uint8Array;
  readonly #degrees: Uint16Array;
  /** Rows that once had degree 1 and 2. Entries go stale, and are checked when they are taken. */
  readonly #ones: number[] = [];
  readonly #twos: number[] = [];

  constructor(equations: Equations) {
    const { starts, sparseRows } = equations;
    this.#rows = equations;
    this.#columns = transpose(equations);
    this.#retired = new Uint8Array(equations.columns);
    this.#degrees = new Uint16Array(sparseRows);
    for (let row = 0; row < sparseRows; row++)
      this.#setDegree(row, (starts[row + 1] ?? 0) - (starts[row] ?? 0));
  }

  has(column: number): boolean {
    return this.#retired[column] === 0;
  }

  degree(row: number): number {
    return this.#degrees[row] ?? 0;
  }

  /** A row with the fewest active columns but at least one, or -1. */
  shortestRow(): number {
    for (let row = this.#ones.pop(); row !== undefined; row = this.#ones.pop()) {
      if (this.degree(row) === 1) return row;
    }
    for (let row = this.#twos.pop(); row !== undefined; row = this.#twos.pop()) {
      if (this.degree(row) === 2) return row;
    }
    let best = -1;
    for (let row = 0, least = 0x10000; row < this.#degrees.length && least > 3; row++) {
      const degree = this.degree(row);
      if (degree === 0 || degree >= least) continue;
      best = row;
      least = degree;
    }
    return best;
  }

  /** The row's active column that is in the most rows, so that retiring it unblocks the most. */
  busiestColumn(row: number): number {
    const { starts, items } = this.#rows;
    const uses = this.#columns.starts;
    let best = 0;
    for (let at = starts[row] ?? 0, left = this.degree(row), most = 0; left > 0; at++) {
      const column = items[at] ?? 0;
      if (!this.has(column)) continue;
      left--;
      const count = (uses[column + 1] ?? 0) - (uses[column] ?? 0);
      if (count <= most) continue;
      best = column;
      most = count;
    }
    return best;
  }

  retire(column: number): void {
    const { starts, items } = this.#columns;
    this.#retired[column] = 1;
    for (let at = starts[column] ?? 0, end = starts[column + 1] ?? 0; at < end; at++) {
      const row = items[at] ?? 0;
      this.#setDegree(row, this.degree(row) - 1);
    }
  }

  #setDegree(row: number, degree: number): void {
    this.#degrees[row] = degree;
    if (degree === 1) this.#ones.push(row);
    else if (degree === 2) this.#twos.push(row);
  }
}
