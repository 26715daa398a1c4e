import { ipFamily, parseIp } from "../address.js";
import { MbmsError } from "../errors.js";
import {
  type Attribute,
  attributeValues,
  type MediaDescription,
  type SessionDescription,
} from "../sdp/description.js";
import type { ServiceKind } from "../service-kind.js";
import { type MediaRole, mediaRoles } from "./media-lines.js";
import { serviceNames } from "./names.js";

/** Where Map Group To Bearer arrives. */
export interface GeneralPurpose {
  readonly host: string;
  readonly port: number;
  readonly ssrc?: number | undefined;
  /** The MIKEY-SAKKE I_MESSAGE with the bearer's MSCCK, if the bearer is secure. */
  readonly keyMessage?: Buffer | undefined;
}

/** Raptor FEC as TS 24.581 §10.4 has it declared. The flows are fixed: 1 is video and 2 is audio. */
export interface FecDeclaration {
  readonly symbolSize: number;
  readonly maxSourceSymbols: number;
  readonly minBufferMs: number;
}

export interface Codec {
  readonly payloadType: number;
  /** As in `a=rtpmap`, such as `H264/90000`. */
  readonly encoding: string;
  /** As in `a=fmtp`. */
  readonly parameters?: string | undefined;
}

/** What an announcement's SDP says besides its general purpose subchannel. */
export interface MediaOffer {
  readonly video: readonly Codec[];
  readonly audio: readonly Codec[];
  readonly fec?: FecDeclaration | undefined;
  /** The TTL on an IPv4 general purpose address. */
  readonly ttl?: number | undefined;
}

/** The port of a line whose real port comes in the Map. */
const DISCARD_PORT = 9;
const RAPTOR_ENCODING_ID = 1;

export function buildBearerSdp(
  service: ServiceKind,
  subchannel: GeneralPurpose,
  offer: MediaOffer,
): SessionDescription {
  const { host, port, ssrc, keyMessage } = subchannel;
  const fec = service === "mcvideo" ? offer.fec : undefined;
  const family = ipFamily(host);
  const unspecified = family === 4 ? "0.0.0.0" : "unspecified.invalid";
  const usesFec: Attribute[] = fec ? [["FEC", "0"]] : [];
  const control = { kind: "application", protocol: "udp", formats: [serviceNames(service).controlFormat] };

  const describe = (role: MediaRole): MediaDescription => {
    switch (role) {
      case "video":
      case "audio":
        return {
          kind: role,
          port: DISCARD_PORT,
          protocol: `${fec ? "UDP/MBMS-FEC/" : ""}RTP/${keyMessage ? "SAVP" : "AVP"}`,
          formats: offer[role].map((codec) => String(codec.payloadType)),
          attributes: [...offer[role].flatMap(codecAttributes), ...usesFec],
        };
      case "control":
        return { ...control, port: DISCARD_PORT, attributes: [] };
      case "fec":
        return {
          kind: "application",
          port: DISCARD_PORT,
          protocol: "UDP/MBMS-REPAIR",
          formats: ["*"],
          attributes: usesFec,
        };
      case "generalPurpose": {
        const attributes: Attribute[] = [];
        if (ssrc !== undefined) attributes.push(["ssrc", `${ssrc} cname:mbms`]);
        if (keyMessage) attributes.push(["key-mgmt", `mikey ${keyMessage.toString("base64")}`]);
        const ttl = family === 4 ? (offer.ttl ?? 255) : undefined;
        return { ...control, port, connection: { family, host, ttl }, attributes };
      }
    }
  };
  return {
    origin: `- ${Date.now()} 1 IN IP${family} ${unspecified}`,
    connection: { family, host: unspecified },
    attributes: fec ? fecAttributes(fec) : [],
    media: mediaRoles(service, { fec: fec !== undefined }).map(describe),
  };
}

/** The subchannel on the `m=` line that a GPMS element names. */
export function readGeneralPurpose(sdp: SessionDescription | undefined, lineNumber: number): GeneralPurpose {
  const line = sdp?.media[lineNumber - 1];
  const connection = line?.connection ?? sdp?.connection;
  if (!sdp || !line || !connection) {
    throw new MbmsError(
      "ANNOUNCEMENT_INVALID",
      `GPMS is ${lineNumber}, but the SDP has no such line with an address`,
    );
  }
  const attributes = [...line.attributes, ...sdp.attributes];
  const ssrc =
    firstMatch(attributes, "ssrc", /^(\d{1,10})\b/) ??
    firstMatch(attributes, "fmtp", /\bmc_(?:transmission_|floor_)?ssrc=(\d{1,10})\b/);
  const key = firstMatch(attributes, "key-mgmt", /^mikey\s+(\S+)/i);
  return {
    host: parseIp(connection.host),
    port: line.port,
    ssrc: Number(ssrc) <= 0xffffffff ? Number(ssrc) : undefined,
    keyMessage: key === undefined ? undefined : Buffer.from(key, "base64"),
  };
}

export function readFecDeclaration(sdp: SessionDescription): FecDeclaration | undefined {
  const attributes = [sdp, ...sdp.media].flatMap((block) => block.attributes);
  if (attributeValues(attributes, "FEC-declaration").length === 0) return undefined;
  const raptor = new RegExp(`^(\\d{1,3})\\s+encoding-id=${RAPTOR_ENCODING_ID}\\b`);
  const reference = firstMatch(attributes, "FEC-declaration", raptor);
  if (reference === undefined)
    throw new MbmsError("FEC_SCHEME_UNSUPPORTED", "the declared FEC scheme is not Raptor");
  const referring = (name: string, pattern: string): string | undefined =>
    firstMatch(attributes, name, new RegExp(`^${reference}\\s+${pattern}`));
  const information = Buffer.from(referring("FEC-OTI-extension", "(\\S+)") ?? "", "base64");
  if (information.length < 4) {
    throw new MbmsError("ANNOUNCEMENT_INVALID", "FEC is declared without its symbol size and block length");
  }
  return {
    symbolSize: information.readUInt16BE(0),
    maxSourceSymbols: information.readUInt16BE(2),
    minBufferMs: Number(referring("mbms-repair", "min-buffer-time=(\\d{1,8})") ?? 0),
  };
}

export function fecAttributes({ symbolSize, maxSourceSymbols, minBufferMs }: FecDeclaration): Attribute[] {
  const information = Buffer.alloc(4);
  information.writeUInt16BE(symbolSize, 0);
  information.writeUInt16BE(maxSourceSymbols, 2);
  return [
    ["FEC-declaration", `0 encoding-id=${RAPTOR_ENCODING_ID}`],
    ["FEC-OTI-extension", `0 ${information.toString("base64")}`],
    ["mbms-repair", `0 min-buffer-time=${Math.ceil(minBufferMs)}`],
  ];
}

function codecAttributes({ payloadType, encoding, parameters }: Codec): Attribute[] {
  const map: Attribute = ["rtpmap", `${payloadType} ${encoding}`];
  return parameters ? [map, ["fmtp", `${payloadType} ${parameters}`]] : [map];
}

function firstMatch(attributes: readonly Attribute[], name: string, pattern: RegExp): string | undefined {
  return attributeValues(attributes, name)
    .map((value) => pattern.exec(value)?.[1])
    .find((match) => match !== undefined);
}
