// Which record formats and places the source has, and which a dump has.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { packagePath } from "../../lib/platform/package-path.js";
import { type Contents, toBytes } from "./dump.js";

/** By "KEY FIELD" in Redis, or by subject in JetStream. */
const KIND_AT: Record<string, RegExp> = {
  bearer: /^mcxcast:bearers [^~]/,
  "bearer manifest": /^\$KV\.mcxcast-bearers\./,
  "capacity ledger": /^mcxcast:ledger:/,
  "subchannel lease": /^mcxcast:subchannel:records /,
  edge: /^mcxcast:media:edges /,
  session: /^mcxcast:media:session:\S+ session$/,
  member: /^mcxcast:media:session:\S+ m:/,
  notification: /^mcxcast:notification:records /,
  "user census": /^\$KV\.mcxcast-notification\./,
  secret: /^(mcxcast:secrets:records |\$KV\.mcxcast-secrets\.)/,
  "index mark": /^\$KV\.mcxcast-srtcp-marks\./,
  event: /^mcxcast\.events$/,
  "event writers": /^\$KV\.mcxcast-event-writers\./,
};

/** As "KIND VERSION" and "bucket NAME". */
export function formatsInSource(): string[] {
  const source = ["lib", "services"]
    .flatMap((top) =>
      readdirSync(packagePath(top), { recursive: true, encoding: "utf8" }).map((path) => join(top, path)),
    )
    .filter((path) => path.endsWith(".ts") && !/\.test\.ts$|generated/.test(path))
    .map((path) => readFileSync(packagePath(path), "utf8"))
    .join("\n");
  // A call whose arguments are not literals gives "undefined", which no dump has.
  const formats = [...source.matchAll(/\brecordFormat\(\s*(?:"([^"]+)",\s*(\d+))?/g)];
  const buckets = [...source.matchAll(/\.keyValue\(\s*(?:"([^"]+)")?/g)];
  return [
    ...formats.map(([, kind, version]) => `${kind} ${version}`),
    ...buckets.map(([, name]) => `bucket ${name}`),
  ];
}

/**
 * As `formatsInSource`. Any other value is "unversioned PLACE", but for plain text in Redis, whose version is
 * the `layout` in the generation marker.
 */
export function formatsIn({ redis, jetStream }: Contents): string[] {
  const classify = (place: string, value: string, mayBePlain: boolean): string[] => {
    const kind = Object.keys(KIND_AT).find((name) => KIND_AT[name]?.test(place));
    // These begin with the time of their last change.
    const [mark, version] = toBytes(kind === "notification" ? value.slice(16) : value);
    if (mark === undefined) return [];
    if (kind && mark === 0x6d) return [`${kind} ${version}`];
    return mayBePlain && /^[ -~]*$/.test(toBytes(value).toString("latin1")) ? [] : [`unversioned ${place}`];
  };
  const hasLayout = redis["mcxcast:generation"]?.entries.layout !== undefined;
  return [
    ...Object.entries(redis).flatMap(([key, { entries }]) =>
      Object.entries(entries).flatMap(([field, value]) => classify(`${key} ${field}`, value, hasLayout)),
    ),
    ...jetStream.flatMap(({ config, messages }) => [
      config.name.replace("KV_mcxcast-", "bucket "),
      ...messages.flatMap(({ subject, data }) => classify(subject, data, false)),
    ]),
  ];
}
