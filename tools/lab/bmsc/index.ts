export type { BmscBearerView } from "./bearer-table.js";
export { type Bmsc, type BmscOptions, startBmsc } from "./bmsc.js";
export { type ActionKind, actionKind, type Misbehaviour } from "./misbehaviour.js";
