interface Cohort {
  readonly bearers: readonly string[];
  size: number;
}

/**
 * Who hears what, in one session. Members who hear the same bearers are counted together, so that a
 * report costs the same however large the session is.
 */
export class Audience {
  readonly #cohorts = new Map<string, Cohort>();

  /** Records that one member went from hearing `before` to hearing `after`. Both are sorted. */
  move(before: readonly string[], after: readonly string[]): void {
    this.#count(before, -1);
    this.#count(after, 1);
  }

  /** How many members hear each bearer, leaving out those who also hear one of `covered`. */
  hearers(covered: ReadonlySet<string> = new Set()): Map<string, number> {
    const counts = new Map<string, number>();
    for (const { bearers, size } of this.#cohorts.values()) {
      if (bearers.some((bearer) => covered.has(bearer))) continue;
      for (const bearer of bearers) counts.set(bearer, (counts.get(bearer) ?? 0) + size);
    }
    return counts;
  }

  /**
   * The bearers worth using beside those `inUse`: again and again, the one that reaches the most members
   * whom no other reaches, while those are at least `threshold`.
   */
  choose(inUse: Iterable<string>, threshold: number, usable: (bearer: string) => boolean): string[] {
    const covered = new Set(inUse);
    const chosen: string[] = [];
    for (;;) {
      const [best] = [...this.hearers(covered)]
        .filter(([bearer, count]) => count >= threshold && usable(bearer))
        .sort(([a, countA], [b, countB]) => countB - countA || a.localeCompare(b));
      if (!best) return chosen;
      chosen.push(best[0]);
      covered.add(best[0]);
    }
  }

  #count(bearers: readonly string[], change: number): void {
    if (bearers.length === 0) return;
    const key = bearers.join(" ");
    const cohort = this.#cohorts.get(key) ?? { bearers, size: 0 };
    cohort.size += change;
    if (cohort.size > 0) this.#cohorts.set(key, cohort);
    else this.#cohorts.delete(key);
  }
}
