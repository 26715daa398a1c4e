import type { MetricDescription } from "../../lib/platform/metrics.js";
import { defaultPorts, SERVICE_NAMES } from "../../lib/platform/service/names.js";
import { code, heading, page, table } from "./markdown.js";

export function metricsPage(metrics: readonly MetricDescription[]): string {
  const owner = ({ name }: MetricDescription) =>
    SERVICE_NAMES.find((service) => name.startsWith(`mcxcast_${service}_`));
  const tableOf = (service?: string) =>
    table(
      ["Metric", "Type", "Labels", "Meaning"],
      metrics
        .filter((metric) => owner(metric) === service)
        .sort((a, b) => (a.name < b.name ? -1 : 1))
        .map(({ name, type, labels, help }) => [code(name), type, labels.map(code).join(", "), help]),
    );
  return page([
    heading("Metrics", "the services' own declarations"),
    "Each replica serves `/metrics` on its admin port, with Node's usual `process_` and `nodejs_` metrics.\n" +
      "No label names a user or a call. A metric that is read from Redis has no sample while Redis is away.",
    "## Every service",
    tableOf(),
    ...SERVICE_NAMES.flatMap((service) => [
      `## ${service}`,
      `Default admin port: ${defaultPorts(service).admin}.`,
      tableOf(service),
    ]),
  ]);
}
