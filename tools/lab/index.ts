export type { Handset } from "./handset/handset.js";
export type { Tally } from "./handset/tally.js";
export type { AirKind, AirPacket } from "./radio/cell.js";
export type { BearerOptions, LabBearer } from "./scenario/bearer.js";
export type { Flow, LabCall } from "./scenario/call.js";
export type { CallOptions } from "./scenario/call-options.js";
export { type Lab, type LabOptions, startLab } from "./scenario/lab.js";
