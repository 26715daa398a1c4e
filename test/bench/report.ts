import type { Sustained } from "./sustained.js";
import type { Contender } from "./traffic.js";

/** What a workload found: keys of the JSON line, and rows of the table for people. */
export interface Findings {
  readonly figures: Record<string, unknown>;
  readonly rows: [string, string][];
}

interface Target {
  readonly key: string;
  readonly work: string;
  readonly least?: number;
  readonly most?: number;
  /** An aim is reported, but is not listed under `missed`. */
  readonly aim?: true;
}

const TARGETS: readonly Target[] = [
  { key: "forwardVsRtpengine", work: "200 streams, against rtpengine", least: 2.5 },
  { key: "forwardVsC", work: "200 streams, against the C relay", least: 0.8 },
  { key: "duplicatesVsC", work: "50 copies in and one out, against the C relay", least: 0.8 },
  { key: "fecCost", work: "CPU for a stream with 25 % repair, against without", most: 2.5 },
  { key: "listenersPerCore", work: "Listeners of a 2 Mbit/s video on one core", least: 1000 },
  { key: "costAtTenTimes", work: "Cost of a packet at 5,000 members, against 500", most: 1.5 },
  { key: "residentMegabytes", work: "Resident memory at 5,000 members, MB", most: 300, aim: true },
  { key: "descriptors", work: "Descriptors at 5,000 members", most: 20_000, aim: true },
  { key: "requestToMapP99Ms", work: "Transmission Request to Map, p99 in ms", most: 20, aim: true },
];

export const whole = (value: number) => Math.round(value).toLocaleString("en-US");
export const percent = (share: number) => `${Number((share * 100).toPrecision(3))} %`;

export function sustainedRows<Name extends string>(
  work: string,
  contenders: Record<Name, Contender>,
  results: Record<Name, Sustained>,
): Findings["rows"] {
  return (Object.keys(results) as Name[]).map((name) => {
    const { packetsPerCpuSecond, packetsPerSecond, worstLoss, generatorLimited } = results[name];
    const remarks = [
      `${whole(packetsPerCpuSecond)} packets a CPU-second, at ${whole(packetsPerSecond)} packets/s`,
      worstLoss > 0 && `at most ${percent(worstLoss)} lost`,
      generatorLimited && "the generator was the limit",
    ];
    return [`${work}: ${contenders[name].name}`, remarks.filter(Boolean).join("; ")];
  });
}

/** The targets that were measured, each with its verdict. */
export function judge({ figures }: Findings) {
  return TARGETS.filter(({ key }) => key in figures).map((target) => {
    const value = Number(figures[target.key]);
    return { ...target, value, met: value >= (target.least ?? 0) && value <= (target.most ?? Infinity) };
  });
}

function table(headings: readonly string[], rows: readonly (readonly string[])[]): string {
  return [headings, headings.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |\n`).join("");
}

export function formatMarkdown(conditions: string, findings: Findings): string {
  const verdicts = judge(findings).map(({ key, work, least, most, value, met }) => [
    work,
    `\`${key}\``,
    least === undefined
      ? `at most ${most?.toLocaleString("en-US")}`
      : `at least ${least.toLocaleString("en-US")}`,
    `${value >= 100 ? whole(value) : value.toFixed(2)}${met ? "" : " (missed)"}`,
  ]);
  const tables = [
    table(["Work", "Key", "Target", "Measured"], verdicts),
    table(["Measurement", "Result"], findings.rows),
  ];
  return `${conditions}\n\n${tables.slice(verdicts.length > 0 ? 0 : 1).join("\n")}`;
}

export function formatJsonLine({ figures }: Findings): string {
  return JSON.stringify(figures, (_key, value) =>
    typeof value === "number" && !Number.isInteger(value) ? Number(value.toPrecision(4)) : value,
  );
}
