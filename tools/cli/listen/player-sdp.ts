import type { Announcement } from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { type Attribute, formatSdp, type MediaDescription } from "../../../lib/protocol/sdp/description.js";
import type { Media } from "../../../lib/receiver/index.js";
import { type ListenOptions, wholeNumber } from "./options.js";

export const PLAYER_HOST = "127.0.0.1";
export const PLAYER_ORIGIN = `mcxcast-listen 0 0 IN IP4 ${PLAYER_HOST}`;

const DEFAULT_FORMATS = { video: "96 H264/90000", audio: "0 PCMU/8000" };

/** The player's `m=` lines: plain RTP on loopback, in the formats of the flags, else of the announcement. */
export function playerLines(options: ListenOptions, announcement: Announcement): MediaDescription[] {
  const videoPort = wholeNumber("--player-port", options.playerPort, 1, 65532);
  const lines = (["video", "audio"] as const).flatMap((kind) => {
    const format = formatOf(kind, options, announcement.media);
    return format
      ? { kind, port: videoPort + (kind === "audio" ? 2 : 0), protocol: "RTP/AVP", ...format }
      : [];
  });
  if (lines.length === 0) throw new MbmsError("ARGUMENT_INVALID", "there is neither video nor audio to play");
  return lines;
}

export function formatPlayerSdp(media: readonly MediaDescription[]): string {
  const connection = { family: 4, host: PLAYER_HOST } as const;
  return formatSdp({ origin: PLAYER_ORIGIN, connection, attributes: [], media });
}

type Format = Pick<MediaDescription, "formats" | "attributes">;

function formatOf(
  kind: Media,
  options: ListenOptions,
  announced: readonly MediaDescription[],
): Format | undefined {
  const given = options[kind];
  if (given !== undefined) return given === "none" ? undefined : parseFormat(kind, given);
  if (kind === "video" && options.service === "mcptt") return undefined;
  if (announced.length === 0) return parseFormat(kind, DEFAULT_FORMATS[kind]);
  const line = announced.find((candidate) => candidate.kind === kind);
  return (
    line && {
      formats: line.formats,
      attributes: line.attributes.filter(([name]) => /^(rtpmap|fmtp)$/i.test(name)),
    }
  );
}

function parseFormat(kind: Media, text: string): Format {
  const [, type, encoding, given] =
    /^(\d{1,3}) +([\w.-]+\/[1-9]\d*(?:\/\d+)?)(?: +([ -~]+))?$/.exec(text.trim()) ?? [];
  if (type === undefined || encoding === undefined || Number(type) > 127) {
    const want = `none, or "TYPE NAME/RATE [PARAMETERS]" such as "${DEFAULT_FORMATS[kind]}"`;
    throw new MbmsError("ARGUMENT_INVALID", `--${kind} is ${JSON.stringify(text)}, want ${want}`);
  }
  const parameters = given ?? (/^H264\//i.test(encoding) ? "packetization-mode=1" : undefined);
  const attributes: Attribute[] = [["rtpmap", `${type} ${encoding}`]];
  if (parameters) attributes.push(["fmtp", `${type} ${parameters}`]);
  return { formats: [type], attributes };
}
