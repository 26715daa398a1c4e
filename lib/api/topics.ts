import { BearersChanged, ClaimsChanged } from "./generated/mcxcast/bus/v1/bearer.js";
import { EdgeAlive } from "./generated/mcxcast/bus/v1/edge.js";
import { ReportPathAlive } from "./generated/mcxcast/bus/v1/media.js";
import { KeyChanged } from "./generated/mcxcast/bus/v1/security.js";

// Hints that services publish to each other. A follower that misses one reads the state again anyway.

export const BEARERS_CHANGED = { name: "bearers-changed", codec: BearersChanged } as const;
export const CLAIMS_CHANGED = { name: "claims-changed", codec: ClaimsChanged } as const;
export const KEY_CHANGED = { name: "key-changed", codec: KeyChanged } as const;
export const REPORT_PATH_ALIVE = { name: "report-path-alive", codec: ReportPathAlive } as const;
export const EDGE_ALIVE = { name: "edge-alive", codec: EdgeAlive } as const;
