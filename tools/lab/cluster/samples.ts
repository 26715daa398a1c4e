export interface Sample {
  readonly name: string;
  readonly labels: Readonly<Record<string, string>>;
  readonly value: number;
}

export type Samples = readonly Sample[];

/** Reads the Prometheus text format. */
export function parseSamples(text: string): Samples {
  return [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name = "", labels = "", value = ""]) => {
    const pairs = [...labels.matchAll(/(\w+)=("(?:[^"\\]|\\.)*")/g)];
    return {
      name,
      labels: Object.fromEntries(
        pairs.map(([, key = "", quoted = ""]) => [key, JSON.parse(quoted) as string]),
      ),
      value: Number(value.replace("Inf", "Infinity")),
    };
  });
}

/** The sum of a metric's samples that have these labels. */
export function sumOf(samples: Samples, name: string, labels: Sample["labels"] = {}): number {
  return samples
    .filter((sample) => sample.name === name)
    .filter((sample) => Object.entries(labels).every(([key, value]) => sample.labels[key] === value))
    .reduce((sum, { value }) => sum + value, 0);
}
