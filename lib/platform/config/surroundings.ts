/** What settings refer to: the folder that relative paths start from, and the environment. */
export interface Surroundings {
  readonly directory: string;
  readonly env: Readonly<Record<string, string | undefined>>;
}

let current: Surroundings | undefined;

/** zod hands a transform no context of ours. Parsing is synchronous, so a variable can carry it. */
export function parseWithin<T>(surroundings: Surroundings, parse: () => T): T {
  const outer = current;
  current = surroundings;
  try {
    return parse();
  } finally {
    current = outer;
  }
}

export function surroundings(): Surroundings {
  return current ?? { directory: process.cwd(), env: process.env };
}
