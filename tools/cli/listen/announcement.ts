import { isIP } from "node:net";
import { decodeText } from "../../../lib/platform/config/text-file.js";
import { isMulticast, parseSocketAddress } from "../../../lib/protocol/address.js";
import { readFecDeclaration, readGeneralPurpose } from "../../../lib/protocol/announcement/bearer-sdp.js";
import {
  type Announcement,
  type GeneralPurpose,
  parseUsageMessage,
} from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { parseSdp } from "../../../lib/protocol/sdp/description.js";
import { readSipDatagram } from "../../../lib/protocol/sip/message.js";
import { readInput } from "../input.js";
import { type ListenOptions, wholeNumber } from "./options.js";

const MAX_FILE_OCTETS = 1 << 20;
/** Flags and bare SDP name no TMGI. The Maps do, and are followed wherever they point. */
const UNKNOWN_TMGI = { serviceId: 0 };

/** The announcement that the flags give or stand for. */
export async function loadAnnouncement(options: ListenOptions): Promise<Announcement> {
  const announcement = await loadBearer(options);
  const { fecSymbolSize, fecDelay } = options;
  const declared =
    fecSymbolSize === undefined
      ? announcement.fec
      : // The largest block only bounds what is accepted, so the code's own limit serves for any sender.
        {
          minBufferMs: 500,
          ...announcement.fec,
          symbolSize: wholeNumber("--fec-symbol-size", fecSymbolSize, 1, 65535),
          maxSourceSymbols: 8192,
        };
  if (fecDelay === undefined) return { ...announcement, fec: declared };
  if (!declared) throw new MbmsError("ARGUMENT_INVALID", "--fec-delay needs --fec-symbol-size");
  return {
    ...announcement,
    fec: { ...declared, minBufferMs: wholeNumber("--fec-delay", fecDelay, 0, 10_000) },
  };
}

/** Reads a whole SIP MESSAGE, or its SDP alone. */
export function parseAnnouncementFile(bytes: Buffer): Announcement {
  // SIP counts its body in octets, so it is not read as text.
  if (!/^\s*MESSAGE\s/.test(bytes.toString("latin1", 0, 64))) {
    const text = decodeText(bytes, "the announcement");
    if (/^\s*v=/.test(text)) return fromSdp(text);
    throw new MbmsError(
      "ANNOUNCEMENT_INVALID",
      "the announcement starts with neither MESSAGE (SIP) nor v=0 (SDP)",
    );
  }
  const { message, fault } = readSipDatagram(bytes);
  if (fault) throw fault;
  const { content } = parseUsageMessage(message);
  if (content.kind === "announcement" && content.bearers.some((bearer) => bearer.generalPurpose))
    return content;
  throw new MbmsError("ANNOUNCEMENT_INVALID", "the SIP message announces no general purpose subchannel");
}

async function loadBearer({ subchannel, announcement }: ListenOptions): Promise<Announcement> {
  if (subchannel !== undefined && announcement === undefined)
    return announcing(parseSocketAddress(subchannel));
  if (announcement !== undefined && subchannel === undefined) {
    return parseAnnouncementFile(await readInput(announcement, MAX_FILE_OCTETS));
  }
  throw new MbmsError("ARGUMENT_INVALID", "give either --subchannel HOST:PORT or --announcement FILE");
}

function fromSdp(text: string): Announcement {
  const sdp = parseSdp(text);
  // Without the GPMS element, it is known by its address: the other lines have none until a Map gives one.
  const index = sdp.media.findLastIndex(({ kind, connection = sdp.connection }) => {
    return (
      kind === "application" && connection && isIP(connection.host) !== 0 && isMulticast(connection.host)
    );
  });
  if (index < 0) {
    throw new MbmsError("ANNOUNCEMENT_INVALID", "the SDP has no m=application line with a multicast address");
  }
  return {
    ...announcing(readGeneralPurpose(sdp, index + 1)),
    fec: readFecDeclaration(sdp),
    media: sdp.media,
  };
}

function announcing(generalPurpose: GeneralPurpose): Announcement {
  const bearer = { tmgi: UNKNOWN_TMGI, serviceAreas: [], reportSuspension: false, generalPurpose };
  return { kind: "announcement", bearers: [bearer], cancelled: [], media: [] };
}
