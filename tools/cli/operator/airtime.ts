import type { Traffic } from "../../../lib/api/generated/mcxcast/v1/common.js";
import type { Edge } from "../../../lib/api/generated/mcxcast/v1/edge.js";

export interface Airtime {
  readonly unicastBytes: number;
  readonly broadcastBytes: number;
  readonly sparedBytes: number;
  /** Negative while broadcast, with its FEC, costs more than the copies that it replaces. */
  readonly savedBytes: number;
  /** Of what unicast alone would have sent. */
  readonly savedFraction: number;
}

export function airtimeOf(traffic: readonly (Traffic | undefined)[]): Airtime {
  const sum = (key: keyof Traffic): number =>
    traffic.reduce((total, entry) => total + Number(entry?.[key] ?? 0), 0);
  const unicastBytes = sum("unicastBytes");
  const broadcastBytes = sum("broadcastBytes");
  const sparedBytes = sum("sparedBytes");
  const savedBytes = sparedBytes - broadcastBytes;
  const withoutBroadcast = unicastBytes + sparedBytes;
  const savedFraction = withoutBroadcast > 0 ? savedBytes / withoutBroadcast : 0;
  return { unicastBytes, broadcastBytes, sparedBytes, savedBytes, savedFraction };
}

export interface AirtimeRate {
  readonly unicastBps: number;
  readonly broadcastBps: number;
  readonly savedBps: number;
}

type Reading = Pick<Edge, "name" | "startTime" | "traffic">;

/** Turns the edges' running totals into rates. Edges that come, go or restart cause no spike. */
export class AirtimeMeter {
  #last: { readonly atMs: number; readonly totals: ReadonlyMap<string, Airtime> } | undefined;

  /** The rate since the previous reading, if there was one. */
  read(edges: readonly Reading[], nowMs: number): AirtimeRate | undefined {
    const totals = new Map(
      edges.map((edge) => [`${edge.name} ${edge.startTime?.getTime()}`, airtimeOf([edge.traffic])]),
    );
    const last = this.#last;
    this.#last = { atMs: nowMs, totals };
    if (!last || nowMs <= last.atMs) return undefined;
    const rate = (key: keyof Traffic): number => {
      const bytes = [...totals].map(([edge, total]) =>
        Math.max(0, total[key] - (last.totals.get(edge) ?? total)[key]),
      );
      return Math.round((8000 * bytes.reduce((sum, part) => sum + part, 0)) / (nowMs - last.atMs));
    };
    const broadcastBps = rate("broadcastBytes");
    return { unicastBps: rate("unicastBytes"), broadcastBps, savedBps: rate("sparedBytes") - broadcastBps };
  }
}
