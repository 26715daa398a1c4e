export * from "./base.js";
export type {
  AllocationRequest,
  AllocationResponse,
  BearerEvent,
  BearerRequest,
  BearerResponse,
  DeallocationResponse,
  Qos,
} from "./mb2-avps.js";
export * from "./mb2-results.js";
export * from "./mb2c.js";
export * from "./message.js";
export { VENDOR_3GPP } from "./mb2-avps.js";
