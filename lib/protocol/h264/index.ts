export { type AccessUnit, decodeH264Stream, type H264Stream } from "./access-unit.js";
export { decodeAnnexB, encodeAnnexB, startsAsAnnexB } from "./annex-b.js";
export { decodeH264Payload, encodeH264Payloads, H264_CLOCK_HZ, type H264Payload } from "./payload.js";
export { type H264Packet, H264Rebuilder, type RebuiltFrame } from "./rebuilder.js";
