import type { GcsAction } from "../../../lib/protocol/diameter/index.js";

export type ActionKind = "allocate" | "refresh" | "deallocate" | "start" | "update" | "stop" | "heartbeat";

/** Ways in which the simulated BM-SC can be told to go wrong. */
export interface Misbehaviour {
  /** Neither acts on MB2-C requests nor answers them. Watchdogs are still answered. */
  readonly silent?: boolean;
  /** Acts on the next requests of a kind, and loses their answers. */
  readonly loseAnswers?: { readonly action: ActionKind; readonly count: number };
  /** Answers every request with this Result-Code, and does nothing. */
  readonly resultCode?: number;
  /** The TMGI-Allocation-Result with which allocations and refreshes fail. */
  readonly refuseAllocation?: number;
  /** The MBMS-Bearer-Result with which activations and modifications fail. */
  readonly refuseBearer?: number;
  /** The FEC-Result with which requests for FEC fail. */
  readonly refuseFec?: number;
  /** Answers an activation as still under way, and notifies its success this much later. */
  readonly activateAfterMs?: number;
  /** Answers with response groups whose content is not AVPs. */
  readonly garbage?: boolean;
}

/** What a request is mainly for. */
export function actionKind({ allocation, deallocation, bearers }: GcsAction): ActionKind {
  if (allocation) return allocation.count > 0 ? "allocate" : "refresh";
  if (deallocation) return "deallocate";
  return bearers?.[0]?.action ?? "heartbeat";
}
