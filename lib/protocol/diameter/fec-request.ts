import { ipFamily, parseIp } from "../address.js";
import { type FecDeclaration, fecAttributes, readFecDeclaration } from "../announcement/bearer-sdp.js";
import { MbmsError } from "../errors.js";
import { FEC_FLOW } from "../fec/framing.js";
import {
  type Attribute,
  attributeValues,
  formatSdp,
  type MediaDescription,
  parseSdp,
} from "../sdp/description.js";

/** Video and audio flows that share source blocks and one repair flow. */
export interface ProtectedSubchannel {
  readonly host: string;
  readonly videoPort: number;
  readonly audioPort: number;
  readonly repairPort: number;
}

/** What FEC-Request asks of the BM-SC. Addresses and ports are those of the inner packets. */
export interface FecRequest extends FecDeclaration {
  /** Repair octets for each hundred source octets. */
  readonly redundancyPercent: number;
  readonly subchannels: readonly ProtectedSubchannel[];
}

/** Each takes three media lines, and SDP parsers commonly stop at a few dozen. */
export const MAX_PROTECTED_SUBCHANNELS = 20;

const REPAIR_PROTOCOL = "UDP/MBMS-REPAIR";

/**
 * Writes the SDP of FEC-Request with the attributes that TS 26.346 has for streaming FEC. Its clause
 * 8A.5, which fixes the exact lines, was not read.
 */
export function formatFecRequest(request: FecRequest): string {
  const usesFec: Attribute = ["FEC", "0"];
  const media = request.subchannels.flatMap(
    ({ host, videoPort, audioPort, repairPort }): MediaDescription[] => {
      const family = ipFamily(host);
      const connection = { family, host, ttl: family === 4 ? 1 : undefined };
      const source = { protocol: "UDP/MBMS-FEC/RTP/AVP", connection, attributes: [usesFec] };
      const flows = `${FEC_FLOW.video}=${host}/${videoPort}, ${FEC_FLOW.audio}=${host}/${audioPort}`;
      return [
        { ...source, kind: "video", port: videoPort, formats: ["96"] },
        { ...source, kind: "audio", port: audioPort, formats: ["97"] },
        {
          kind: "application",
          port: repairPort,
          protocol: REPAIR_PROTOCOL,
          formats: ["*"],
          connection,
          attributes: [usesFec, ["mbms-flowid", flows]],
        },
      ];
    },
  );
  const level: Attribute = ["FEC-redundancy-level", `0 redundancy-level=${request.redundancyPercent}`];
  return formatSdp({ origin: "- 0 0 IN IP4 0.0.0.0", attributes: [...fecAttributes(request), level], media });
}

export function parseFecRequest(text: string): FecRequest {
  const sdp = parseSdp(text);
  const declaration = readFecDeclaration(sdp);
  const [level = ""] = attributeValues(sdp.attributes, "FEC-redundancy-level");
  const percent = /redundancy-level=(\d{1,3})\b/.exec(level)?.[1];
  if (!declaration || percent === undefined) {
    throw new MbmsError("FEC_REQUEST_INVALID", "the SDP declares no FEC scheme or no redundancy level");
  }
  const repairFlows = sdp.media.filter(({ protocol }) => protocol === REPAIR_PROTOCOL);
  const subchannels = repairFlows.map(({ port, attributes, connection = sdp.connection }) => {
    const flows = attributeValues(attributes, "mbms-flowid").join(",");
    const portOf = (flow: number): number =>
      Number(new RegExp(`(?:^|[, ])${flow}=[^/, ]+/(\\d{1,5})`).exec(flows)?.[1] ?? 0);
    const host = parseIp(connection?.host ?? "");
    return { host, videoPort: portOf(FEC_FLOW.video), audioPort: portOf(FEC_FLOW.audio), repairPort: port };
  });
  return { ...declaration, redundancyPercent: Number(percent), subchannels };
}
