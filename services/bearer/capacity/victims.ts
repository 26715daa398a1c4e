import { type Amounts, add } from "./room.js";

export interface Candidate<T> {
  readonly item: T;
  /** Lower ones go first. */
  readonly rank: number;
  /** What its leaving frees. */
  readonly frees: Amounts;
}

/**
 * Chooses who must leave to free what is `lacking`, or nothing if all of them together would not do.
 * A rank gives up as few as it can given that every lower rank could go, and nobody leaves whom the
 * others make unnecessary. Among equals, those earlier in `candidates` go first.
 */
export function chooseVictims<T>(candidates: readonly Candidate<T>[], lacking: Amounts): T[] | undefined {
  const useful = candidates.filter(({ frees }) => relief(frees, lacking) > 0);
  let owed = lacking;
  if (without(owed, useful).size > 0) return undefined;

  let chosen: Candidate<T>[] = [];
  for (const rank of [...new Set(useful.map((each) => each.rank))].sort((a, b) => b - a)) {
    const lower = useful.filter((each) => each.rank < rank);
    const equals = new Set(useful.filter((each) => each.rank === rank));
    while (without(owed, lower).size > 0) {
      const next = best([...equals], without(owed, lower), owed);
      if (!next) break;
      equals.delete(next);
      chosen.push(next);
      owed = without(owed, [next]);
    }
  }
  // With several resources short, a later choice can cover for an earlier one.
  for (const each of [...chosen]) {
    const others = chosen.filter((other) => other !== each);
    if (without(lacking, others).size === 0) chosen = others;
  }
  return chosen.map(({ item }) => item);
}

/** The one that does most for what only this rank can give, then most for the rest, and is the smallest. */
function best<T>(equals: readonly Candidate<T>[], due: Amounts, owed: Amounts): Candidate<T> | undefined {
  const size = ({ frees }: Candidate<T>): number => [...frees.values()].reduce((sum, each) => sum + each, 0);
  return equals.toSorted(
    (a, b) =>
      relief(b.frees, due) - relief(a.frees, due) ||
      relief(b.frees, owed) - relief(a.frees, owed) ||
      size(a) - size(b),
  )[0];
}

/** The sum of the shares of each lack that `frees` covers. */
function relief(frees: Amounts, lacking: Amounts): number {
  let sum = 0;
  for (const [resource, amount] of lacking) sum += Math.min(1, (frees.get(resource) ?? 0) / amount);
  return sum;
}

function without<T>(lacking: Amounts, leavers: readonly Candidate<T>[]): Amounts {
  const left = leavers.reduce((total, { frees }) => add(total, frees, -1), new Map(lacking));
  return new Map([...left].filter(([, amount]) => amount > 0));
}
