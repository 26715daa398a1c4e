import { formatSocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { isIpPacket, type UdpDatagram, type UdpDecoder } from "../../../lib/protocol/ip/index.js";
import { type ExplainedMessage, explainControl, formatSsrc } from "../../../lib/protocol/rtcp/index.js";
import { decodeRtp, isRtcp, rtpHeaderLength } from "../../../lib/protocol/rtp/index.js";
import { formatFields, safeText } from "../output.js";

export interface ExplainedDatagram {
  /** The packet's number and time, in a capture. */
  readonly packet?: number;
  readonly time?: string;
  /** The UDP headers around the payload, from the outside in. MB2-U adds one. */
  readonly path: readonly { readonly source: string; readonly destination: string }[];
  readonly messages: readonly ExplainedMessage[];
  readonly srtcp?: { readonly ssrc: number; readonly index: number; readonly mki: string };
  readonly rtp?: { readonly ssrc: number; readonly payloadType: number; readonly sequence: number };
  readonly problem?: string;
}

export interface Unwrapped {
  readonly path: ExplainedDatagram["path"];
  readonly payload: Buffer;
}

const MAX_TUNNELS = 3;
const GCM_TAG_OCTETS = 16;

export function pathOf({ source, destination }: UdpDatagram): Unwrapped["path"] {
  return [{ source: formatSocketAddress(source), destination: formatSocketAddress(destination) }];
}

/** Takes off IP and UDP headers while there are any. Gives nothing for a fragment that completes nothing. */
export function unwrap(outer: Unwrapped, decoder: UdpDecoder, nowMs: number): Unwrapped | undefined {
  if (outer.path.length >= MAX_TUNNELS || !isIpPacket(outer.payload)) return outer;
  const inner = decoder.decode(outer.payload, nowMs);
  return inner && unwrap({ path: [...outer.path, ...pathOf(inner)], payload: inner.payload }, decoder, nowMs);
}

export function explainDatagram({ path, payload }: Unwrapped): ExplainedDatagram {
  try {
    if (rtpHeaderLength(payload) < 0) return { path, messages: explainControl(payload) };
    const { ssrc, payloadType, sequence } = decodeRtp(payload);
    return { path, messages: [], rtp: { ssrc, payloadType, sequence } };
  } catch (error) {
    if (!(error instanceof MbmsError)) throw error;
    const srtcp = srtcpTrailerOf(payload);
    return { path, messages: [], ...(srtcp ? { srtcp } : { problem: error.message }) };
  }
}

export function problemsOf(datagram: ExplainedDatagram): string[] {
  return [datagram, ...datagram.messages].flatMap(({ problem }) => problem ?? []);
}

export function formatDatagram({
  packet,
  time,
  path,
  messages,
  srtcp,
  rtp,
  problem,
}: ExplainedDatagram): string {
  const hops = path.map(({ source, destination }) => `${source} > ${destination}`).join(", MB2-U ");
  const lines = [
    [packet && `#${packet}`, time, hops].filter(Boolean).join("  "),
    ...messages.map(formatMessage),
    srtcp &&
      `SRTCP, encrypted (SSRC ${formatSsrc(srtcp.ssrc)}, index ${srtcp.index}, MKI ${srtcp.mki || "none"})`,
    rtp &&
      `RTP, not control (SSRC ${formatSsrc(rtp.ssrc)}, payload type ${rtp.payloadType}, sequence ${rtp.sequence})`,
    problem && `Malformed: ${safeText(problem)}`,
  ];
  return lines.filter(Boolean).join("\n");
}

function formatMessage({
  title,
  name,
  subtype,
  ssrc,
  ackRequested,
  fields,
  problem,
  hex,
}: ExplainedMessage): string {
  const header = [
    name === undefined ? `${hex.length / 2} octets` : `${name} subtype ${subtype}`,
    ssrc !== undefined && `SSRC ${formatSsrc(ssrc)}`,
    ackRequested && "acknowledgement requested",
  ];
  const body = formatFields(
    [...fields.map(({ name, text }) => [name, text] as const), ["Malformed", problem]],
    "  ",
  );
  return `${safeText(`${title} (${header.filter(Boolean).join(", ")})`)}\n${body}`.trimEnd();
}

/** With AES-GCM the packet is followed by its tag, the E flag with the index, and the MKI (RFC 7714 §9). */
function srtcpTrailerOf(payload: Buffer): ExplainedDatagram["srtcp"] {
  if (!isRtcp(payload)) return undefined;
  const indexAt = 4 * (payload.readUInt16BE(2) + 1) + GCM_TAG_OCTETS;
  const mkiOctets = payload.length - indexAt - 4;
  if (![0, 4, 8].includes(mkiOctets) || payload.readInt32BE(indexAt) >= 0) return undefined;
  const index = payload.readUInt32BE(indexAt) & 0x7fffffff;
  return { ssrc: payload.readUInt32BE(4), index, mki: payload.toString("hex", indexAt + 4) };
}
