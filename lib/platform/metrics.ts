import * as prom from "prom-client";

export interface MetricSpec<L extends string = never> {
  /** Without the prefix. A counter's ends in `_total`. */
  readonly name: string;
  readonly help: string;
  /** Each takes a small, fixed set of values: never a user or a call. */
  readonly labels?: readonly L[];
}

export type Labels<L extends string> = Readonly<Record<L, string | number>>;
export type Reading<L extends string> = number | Iterable<readonly [Labels<L>, number]>;
export type Read<L extends string> = () => Reading<L> | Promise<Reading<L>>;

export type Counter<L extends string = never> = prom.Counter<L>;
export type Gauge<L extends string = never> = prom.Gauge<L>;
export type Histogram<L extends string = never> = prom.Histogram<L>;

export interface MetricDescription extends Required<MetricSpec<string>> {
  readonly type: "counter" | "gauge" | "histogram";
}

/** Upper bounds, in seconds, that suit a call to another process. */
export const LATENCY_BUCKETS = [0.001, 0.005, 0.025, 0.1, 0.5, 2.5];

/** One process's metrics, named `mcxcast_<subsystem>_<name>`. */
export class Metrics {
  readonly #prefix: string;
  #registry = new prom.Registry();
  #catalog: MetricDescription[] = [];

  constructor(subsystem: string) {
    this.#prefix = `mcxcast_${subsystem}_`;
  }

  /** The same registry under another prefix, for what all services share. */
  subsystem(subsystem: string): Metrics {
    const view = new Metrics(subsystem);
    view.#registry = this.#registry;
    view.#catalog = this.#catalog;
    return view;
  }

  counter<const L extends string = never>(spec: MetricSpec<L>): Counter<L> {
    return new prom.Counter(this.#declare("counter", spec));
  }

  gauge<const L extends string = never>(spec: MetricSpec<L>): Gauge<L> {
    return new prom.Gauge(this.#declare("gauge", spec));
  }

  histogram<const L extends string = never>(
    spec: MetricSpec<L> & { readonly buckets: readonly number[] },
  ): Histogram<L> {
    return new prom.Histogram({ ...this.#declare("histogram", spec), buckets: [...spec.buckets] });
  }

  /** A counter kept elsewhere, such as in a plain field on the packet path, and read at each scrape. */
  counterFrom<const L extends string = never>(spec: MetricSpec<L>, read: Read<NoInfer<L>>): void {
    new prom.Counter({ ...this.#declare("counter", spec), collect: collector(read) });
  }

  /** A gauge read at each scrape. Readings with the same labels add up. */
  gaugeFrom<const L extends string = never>(spec: MetricSpec<L>, read: Read<NoInfer<L>>): void {
    new prom.Gauge({ ...this.#declare("gauge", spec), collect: collector(read) });
  }

  /** Adds the usual `process_` and `nodejs_` metrics. */
  includeProcess(): void {
    prom.collectDefaultMetrics({ register: this.#registry, eventLoopMonitoringPrecision: 100 });
    // Gauges named like counters, which promtool refuses. Each is the sum of another metric.
    for (const kind of ["handles", "requests", "resources"]) {
      this.#registry.removeSingleMetric(`nodejs_active_${kind}_total`);
    }
  }

  /** Our own metrics, also those that have no sample yet. */
  get catalog(): readonly MetricDescription[] {
    return this.#catalog;
  }

  /** The Prometheus text format. */
  render(): Promise<string> {
    return this.#registry.metrics();
  }

  #declare<L extends string>(type: MetricDescription["type"], { name, help, labels = [] }: MetricSpec<L>) {
    this.#catalog.push({ type, name: this.#prefix + name, help, labels });
    return { name: this.#prefix + name, help, labelNames: labels, registers: [this.#registry] };
  }
}

function collector<L extends string>(read: Read<L>) {
  return async function (this: Counter<L> | Gauge<L>): Promise<void> {
    try {
      const reading = await read();
      this.reset();
      if (typeof reading === "number") this.inc(reading);
      else for (const [labels, value] of reading) this.inc(labels, value);
    } catch {
      // No sample is better than a stale or a zero one, and the other metrics matter most in an outage.
      this.reset();
      this.remove({});
    }
  };
}
