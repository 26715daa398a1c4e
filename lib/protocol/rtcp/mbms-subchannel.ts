import { decodeIp, encodeIp, ipFamily, parseIp } from "../address.js";
import { MbmsError } from "../errors.js";
import type { ServiceKind } from "../service-kind.js";
import { checkUnsigned, encodeUnsigned, malformed } from "./app-packet.js";

/** MCVideo's two layouts: with a transmission control SSRC, and as released handsets read it. */
export const SUBCHANNEL_LAYOUTS = ["control-ssrc", "published"] as const;

export type SubchannelLayout = (typeof SUBCHANNEL_LAYOUTS)[number];

export interface SubchannelLine {
  /** Which `m=` line of the bearer announcement's SDP describes the stream, from 1 to 15. */
  readonly line: number;
  readonly port: number;
}

/** Where a group's streams are on a bearer. MCVideo needs `video`, MCPTT `audio`. */
export interface MbmsSubchannel {
  readonly address: string;
  readonly video?: SubchannelLine | undefined;
  /** Left out in MCVideo, audio travels with the video. */
  readonly audio?: SubchannelLine | undefined;
  /** Left out, control shares the media port. */
  readonly control?: SubchannelLine | undefined;
  readonly fec?: SubchannelLine | undefined;
  /** Its presence selects the `control-ssrc` layout. MCPTT has no place for it. */
  readonly controlSsrc?: number | undefined;
}

type Stream = "video" | "audio" | "control" | "fec";

interface Shape {
  /** In the order of their line numbers' nibbles. The first always has a port. */
  readonly streams: readonly Stream[];
  /** In the order of their ports, which follow the control port and SSRC. */
  readonly media: readonly Stream[];
  readonly headOctets: number;
}

/**
 *     MCVideo (TS 24.581 §9.3.3.3)               MCPTT (TS 24.380 §8.4.3.3)
 *     | video line   | audio line |              | audio line | floor line |
 *     | control line | FEC line   |              | IP version | spare      |
 *     | IP version   | spare (3½ octets)         floor port, if its line > 0
 *     control port, if its line > 0              media port
 *     control SSRC, in that layout               address
 *     video port
 *     audio port, FEC port, if their line > 0    Ports take four octets.
 *     address
 */
const SHAPES: Readonly<Record<ServiceKind, Shape>> = {
  mcvideo: { streams: ["video", "audio", "control", "fec"], media: ["video", "audio", "fec"], headOctets: 6 },
  mcptt: { streams: ["audio", "control"], media: ["audio"], headOctets: 2 },
};

/** Reads either MCVideo layout: the nibbles fix the published length, and the other is one word longer. */
export function decodeMbmsSubchannel(service: ServiceKind, value: Buffer): MbmsSubchannel {
  const { streams, media, headOctets } = SHAPES[service];
  if (value.length < headOctets) throw malformed(`MBMS Subchannel has only ${value.length} octets`);
  const nibble = (index: number): number => (value.readUInt8(index >> 1) >> (index % 2 ? 0 : 4)) & 0xf;
  const version = nibble(streams.length);
  if (version > 1) throw malformed(`MBMS Subchannel has IP version code ${version}, want 0 or 1`);

  const present = streams.filter((_, index) => index === 0 || nibble(index) > 0);
  const octets = headOctets + 4 * present.length + (version ? 16 : 4);
  const hasSsrc = service === "mcvideo" && value.length === octets + 4;
  if (value.length !== octets && !hasSsrc) {
    throw malformed(`MBMS Subchannel has ${value.length} octets, but its line numbers call for ${octets}`);
  }

  let at = headOctets;
  const nextWord = (): number => value.readUInt32BE((at += 4) - 4);
  const lines: Partial<Record<Stream, SubchannelLine>> = {};
  const readPort = (stream: Stream): void => {
    if (!present.includes(stream)) return;
    const port = nextWord();
    if (port > 0xffff) throw malformed(`MBMS Subchannel has ${stream} port ${port}, want at most 65535`);
    lines[stream] = { line: nibble(streams.indexOf(stream)), port };
  };
  readPort("control");
  const ssrc = hasSsrc ? { controlSsrc: nextWord() } : {};
  media.forEach(readPort);
  return { address: decodeIp(value.subarray(at)), ...lines, ...ssrc };
}

export function encodeMbmsSubchannel(service: ServiceKind, subchannel: MbmsSubchannel): Buffer {
  const { streams, media, headOctets } = SHAPES[service];
  const address = parseIp(subchannel.address);
  const nibbles = streams.map((stream, index) => {
    const entry = subchannel[stream];
    if (!entry && index === 0)
      throw new MbmsError("RTCP_INVALID", `an ${service} subchannel needs ${stream}`);
    return entry ? checkUnsigned(`${stream} line`, entry.line, 15, 1) : 0;
  });
  const head = [...nibbles, ipFamily(address) === 6 ? 1 : 0].map((nibble) => nibble.toString(16)).join("");
  const port = (stream: Stream): Buffer[] => {
    const entry = subchannel[stream];
    return entry ? [encodeUnsigned("port", checkUnsigned(`${stream} port`, entry.port, 0xffff), 4)] : [];
  };
  const ssrc = service === "mcvideo" ? subchannel.controlSsrc : undefined;
  return Buffer.concat([
    Buffer.from(head.padEnd(2 * headOctets, "0"), "hex"),
    ...port("control"),
    ...(ssrc === undefined ? [] : [encodeUnsigned("control SSRC", ssrc, 4)]),
    ...media.flatMap(port),
    encodeIp(address),
  ]);
}
