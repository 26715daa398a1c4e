import { type Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";

/** Sessions are empty when placed, so an edge past this share of its limit gets one only as a last resort. */
const COMFORTABLE_LOAD = 0.8;

/** The edges that may take a session, best first: with room, owning its bearers, then least loaded. */
export function rankEdges(edges: readonly Edge[], bearers: readonly string[]): Edge[] {
  const loadOf = ({ memberCount, memberLimit, usedPortCount, freePortCount }: Edge): number =>
    Math.max(memberCount / memberLimit, usedPortCount / (usedPortCount + freePortCount));
  const crowded = (edge: Edge): number => Number(loadOf(edge) >= COMFORTABLE_LOAD);
  const owning = (edge: Edge): number => Number(bearers.some((bearer) => edge.ownedBearers.includes(bearer)));
  return edges
    .filter(({ state }) => state === Edge_State.SERVING)
    .sort(
      (a, b) =>
        crowded(a) - crowded(b) ||
        owning(b) - owning(a) ||
        loadOf(a) - loadOf(b) ||
        a.sessionCount - b.sessionCount,
    );
}
