import { type Code, codeFor } from "./code.js";
import { type BitRows, type Elimination, eliminate, firstBit, traceInactive } from "./elimination.js";
import { buildEquations, type Equations } from "./equations.js";
import { type Peeling, peel } from "./peeling.js";

/**
 * The XORs that turn known symbols into a block's intermediate symbols. They depend on which symbols are
 * known, not on their contents. Symbols lie in numbered slots: the known ones, the intermediate ones, then
 * scratch.
 */
export interface Schedule {
  readonly code: Code;
  readonly knownSymbols: number;
  readonly slots: number;
  /** Steps for the kernel: target slot, number of sources, source slots. */
  readonly program: Uint16Array;
}

/** Work that pauses between its phases, so that the caller can get on with something else. */
export type Sliced<Result> = Generator<void, Result, void>;

/** Elimination is cubic in this. Only symbols picked to be dense come near it. */
const MAX_INACTIVE_COLUMNS = 768;
const CACHE_OCTETS = 32 << 20;

/** Works out a schedule from the symbols `esis`, or nothing if they do not determine the block. */
export function* solve(code: Code, esis: ArrayLike<number>): Sliced<Schedule | undefined> {
  const equations = buildEquations(code, esis);
  yield;
  const peeling = peel(equations);
  if (peeling.inactiveColumns.length > MAX_INACTIVE_COLUMNS) return undefined;
  yield;
  const traced = traceInactive(equations, peeling);
  const elimination = eliminate(equations, peeling, traced);
  if (!elimination) return undefined;
  yield;
  return {
    code,
    knownSymbols: esis.length,
    slots: esis.length + code.l + elimination.rows.length,
    program: writeProgram(equations, peeling, traced, elimination),
  };
}

/** By K, least recently used first. */
const encodingSchedules = new Map<number, Schedule>();
let cachedOctets = 0;

/** The schedule that starts from all K source symbols. */
export function* encodingSchedule(k: number): Sliced<Schedule> {
  let schedule = encodingSchedules.get(k);
  if (!schedule) {
    const code = codeFor(k);
    schedule = yield* solve(
      code,
      new Uint16Array(k).map((_, esi) => esi),
    );
    if (!schedule) throw new Error(`the systematic index of K = ${k} gives a singular matrix`);
    yield;
  }
  if (!encodingSchedules.delete(k)) cachedOctets += schedule.program.byteLength;
  encodingSchedules.set(k, schedule);
  for (const [oldest, { program }] of encodingSchedules) {
    if (cachedOctets <= CACHE_OCTETS) break;
    encodingSchedules.delete(oldest);
    cachedOctets -= program.byteLength;
  }
  return schedule;
}

export function finish<Result>(work: Sliced<Result>): Result {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}

/**
 * Solves the pivots as if the inactive columns were zero, solves the inactive columns from what that leaves
 * over, then solves again each pivot that depends on them. Every step thus reads a row as sparse as it began.
 */
function writeProgram(
  equations: Equations,
  peeling: Peeling,
  traced: BitRows,
  dense: Elimination,
): Uint16Array {
  const { pivotRows, pivotColumns, inactiveColumns } = peeling;
  const { starts, rows, sparseRows, knownRows, columns } = equations;
  const scratch = knownRows + columns;
  const inactive = inactiveColumns.length;
  const most = (starts[rows] ?? 0) + (starts[sparseRows] ?? 0) + 6 * rows + inactive * (inactive + 2);
  const program = new Uint16Array(most);
  const solved = new Uint8Array(columns);
  let at = 0;

  for (let i = 0; i < pivotRows.length; i++) {
    const column = pivotColumns[i] ?? 0;
    at = writeStep(program, at, knownRows + column, equations, pivotRows[i] ?? 0, solved);
    solved[column] = 1;
  }
  dense.rows.forEach((row, place) => {
    at = writeStep(program, at, scratch + place, equations, row, solved);
  });
  inactiveColumns.forEach((column, i) => {
    const sum = dense.sums[i] ?? [];
    program[at++] = knownRows + column;
    program[at++] = sum.length;
    for (const place of sum) program[at++] = scratch + place;
    solved[column] = 1;
  });
  for (let i = 0; i < pivotRows.length; i++) {
    const column = pivotColumns[i] ?? 0;
    if (firstBit(traced.bits, column * traced.words, traced.words) < 0) continue;
    solved[column] = 0;
    at = writeStep(program, at, knownRows + column, equations, pivotRows[i] ?? 0, solved);
    solved[column] = 1;
  }
  return program.slice(0, at);
}

/** One step: `target` becomes the row's known symbol plus its solved columns. */
function writeStep(
  program: Uint16Array,
  start: number,
  target: number,
  { starts, items, knownRows }: Equations,
  row: number,
  solved: Uint8Array,
): number {
  let next = start + 2;
  if (row < knownRows) program[next++] = row;
  for (let at = starts[row] ?? 0, end = starts[row + 1] ?? 0; at < end; at++) {
    const column = items[at] ?? 0;
    program[next] = knownRows + column;
    next += solved[column] ?? 0;
  }
  program[start] = target;
  program[start + 1] = next - start - 2;
  return next;
}
