export { FecDecoder, type FecDecoderOptions, type FecDecoderStats, type SourcePacket } from "./decoder.js";
export { FecEncoder, type FecEncoderStats } from "./encoder.js";
export {
  decodeFecOti,
  encodeFecOti,
  FEC_FLOW,
  type FecOti,
  REPAIR_ID_OCTETS,
  SOURCE_ID_OCTETS,
} from "./framing.js";
export { type FecPlan, type FecSettings, type FecTraffic, fecWireRate, planFec, planFecOti } from "./plan.js";
export { raptorDecode, raptorEncode } from "./raptor/raptor.js";
export type { RecoveredPacket } from "./received-block.js";
