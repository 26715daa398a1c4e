import type { Handset } from "../handset/handset.js";

/** Who hears the bearer when. */
export interface Cast {
  readonly early: readonly Handset[];
  readonly late: readonly Handset[];
  /** One of the early ones, who loses it. A lone listener stays, so that the call is broadcast to its end. */
  readonly leaver: Handset | undefined;
}

/** A third of the listeners, and at least one of two, come late. */
export function earlyCount(listeners: number): number {
  return listeners < 2 ? listeners : listeners - Math.max(1, Math.floor(listeners / 3));
}

export function castOf(handsets: readonly Handset[], listeners: number): Cast {
  const early = handsets.slice(0, earlyCount(listeners));
  const late = handsets.slice(early.length, listeners);
  return { early, late, leaver: late.length > 0 ? early.at(-1) : undefined };
}

export function coverageOf(handset: Handset, { early, late, leaver }: Cast): string {
  if (handset === leaver) return "until mid-call";
  if (late.includes(handset)) return "from mid-call";
  return early.includes(handset) ? "throughout" : "never";
}
