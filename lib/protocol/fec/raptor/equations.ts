import { type Code, MAX_DEGREE, writeHalfColumns, writeLdpcColumns, writeLtColumns } from "./code.js";

/** Lists of indexes laid end to end: list `i` is `items` from `starts[i]` up to `starts[i + 1]`. */
export interface Lists {
  readonly starts: Int32Array;
  readonly items: Uint16Array;
}

/**
 * The equations over a block's intermediate symbols, as the columns of each row: one row for each known
 * symbol, then the LDPC rows, then the Half rows. The last two kinds sum to zero.
 */
export interface Equations extends Lists {
  readonly columns: number;
  readonly knownRows: number;
  /** All but the Half rows, which are too dense to be worth peeling. */
  readonly sparseRows: number;
  readonly rows: number;
}

export function buildEquations(code: Code, esis: ArrayLike<number>): Equations {
  const { k, s, h, l } = code;
  const knownRows = esis.length;
  const sparseRows = knownRows + s;
  const rows = sparseRows + h;
  const starts = new Int32Array(rows + 1);
  const precodeItems = 3 * k + s + Math.ceil(h / 2) * (k + s) + h;
  let items = new Uint16Array(precodeItems + 6 * knownRows + MAX_DEGREE);
  let at = 0;
  for (let row = 0; row < knownRows; row++) {
    if (at + MAX_DEGREE + precodeItems > items.length) {
      const larger = new Uint16Array(2 * items.length);
      larger.set(items);
      items = larger;
    }
    starts[row + 1] = at = writeLtColumns(code, esis[row] ?? 0, items, at);
  }
  for (let row = 0; row < s; row++) starts[knownRows + row + 1] = at = writeLdpcColumns(code, row, items, at);
  for (let row = 0; row < h; row++)
    starts[sparseRows + row + 1] = at = writeHalfColumns(code, row, items, at);
  return { starts, items, columns: l, knownRows, sparseRows, rows };
}

/** For each column, the sparse rows that have it. */
export function transpose({ starts, items, columns, sparseRows }: Equations): Lists {
  const total = starts[sparseRows] ?? 0;
  const ends = new Int32Array(columns + 1);
  for (let at = 0; at < total; at++) {
    const column = items[at] ?? 0;
    ends[column] = (ends[column] ?? 0) + 1;
  }
  for (let column = 1; column <= columns; column++) {
    ends[column] = (ends[column] ?? 0) + (ends[column - 1] ?? 0);
  }
  // Filling each list from its back turns the ends into starts.
  const rows = new Uint16Array(total);
  for (let row = 0, at = 0; row < sparseRows; row++) {
    for (const end = starts[row + 1] ?? 0; at < end; at++) {
      const column = items[at] ?? 0;
      const place = (ends[column] ?? 0) - 1;
      ends[column] = place;
      rows[place] = row;
    }
  }
  return { starts: ends, items: rows };
}
