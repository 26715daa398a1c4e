import { isIP } from "node:net";
import ipaddr from "ipaddr.js";
import { z } from "zod";
import {
  clientTls,
  duration,
  parsedText,
  serverTls,
  socketAddress,
} from "../../lib/platform/config/fields.js";
import { parseHop } from "../../lib/platform/sip/hop.js";
import { DEFAULT_SIP_LIMITS } from "../../lib/platform/sip/limits.js";
import { isUnspecified, parseIp } from "../../lib/protocol/address.js";
import type { Codec } from "../../lib/protocol/announcement/bearer-sdp.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import { wireUri } from "../../lib/protocol/sip/uri.js";

function parseNetwork(text: string): [ipaddr.IPv4 | ipaddr.IPv6, number] {
  const [, host = "", digits] = /^([^/]*)(?:\/(\d{1,3}))?$/.exec(text.trim()) ?? [];
  const address = isIP(host) === 0 ? undefined : ipaddr.parse(parseIp(host));
  const bits = address?.kind() === "ipv4" ? 32 : 128;
  if (!address || Number(digits) > bits) {
    throw new MbmsError(
      "ADDRESS_INVALID",
      `${JSON.stringify(text)} is not an address or a network, such as 192.0.2.0/24`,
    );
  }
  return [address, Number(digits ?? bits)];
}

function parseCodec(text: string): Codec {
  const [, digits, encoding, parameters] =
    /^(\d{1,3}) +([\w.-]+\/\d+(?:\/\d+)?)(?: +([\x20-\x7e]+))?$/.exec(text.trim()) ?? [];
  if (encoding === undefined || Number(digits) > 127) {
    throw new MbmsError(
      "CODEC_INVALID",
      `${JSON.stringify(text)} is not a codec such as "96 H264/90000 packetization-mode=1"`,
    );
  }
  return { payloadType: Number(digits), encoding, parameters };
}

function parseHost(text: string): string {
  return /^[\w.-]+$/.test(text) && /[a-z]/i.test(text) ? text : parseIp(text);
}

const codecs = (fallback: string) => z.array(parsedText(parseCodec)).min(1).max(16).prefault([fallback]);
const count = (fallback: number) => z.int().min(1).default(fallback);

const limits = z.strictObject({
  messageBytes: z
    .int()
    .min(4096)
    .max(4 << 20)
    .default(DEFAULT_SIP_LIMITS.messageBytes)
    .describe("The largest SIP message."),
  connections: count(DEFAULT_SIP_LIMITS.connections).describe("TCP and TLS connections from trusted peers."),
  requestsPerSecond: count(DEFAULT_SIP_LIMITS.requestsPerSecond).describe(
    "Requests of one method that a replica takes each second.",
  ),
  pendingRequests: count(DEFAULT_SIP_LIMITS.pendingRequests).describe(
    "Requests of one method that may wait for an answer.",
  ),
});

const sip = z
  .strictObject({
    listen: socketAddress().prefault("127.0.0.1:5060").describe("Where to take SIP over UDP and TCP."),
    tlsListen: socketAddress().optional().describe("Where to take SIP over TLS. Needs `tls`."),
    tls: serverTls().optional().describe("The certificate for `tlsListen`."),
    advertise: parsedText(parseHost)
      .optional()
      .describe("The host in Via headers. Default: the one in `listen`."),
    core: parsedText(parseHop)
      .optional()
      .describe(
        "The SIP core that takes our requests, such as sip:core.example.org;transport=tcp. Without it nothing is announced.",
      ),
    coreTls: clientTls()
      .optional()
      .describe("How to check, and prove ourselves to, a core reached over TLS."),
    identity: parsedText(wireUri)
      .prefault("sip:mbms@mcxcast.invalid")
      .describe("The public service identity that announcements come from and reports go to."),
    trustedPeers: z
      .array(parsedText(parseNetwork))
      .prefault(["127.0.0.0/8", "::1"])
      .describe(
        "Addresses and networks whose requests, and P-Asserted-Identity, are believed. Others get 403.",
      ),
    probeInterval: duration("5s").describe("How often to send the core OPTIONS. 0s never does."),
    t1: duration("500ms", { minMs: 10, maxMs: 4000 }).describe(
      "T1 of RFC 3261. A request times out after 64 of them.",
    ),
    limits: limits.prefault({}).describe("What is refused."),
  })
  .superRefine(({ listen, advertise, tls, tlsListen }) => {
    if (isUnspecified(listen.host) && advertise === undefined) {
      throw new MbmsError(
        "SETTINGS_INVALID",
        `listening on ${listen.host} needs \`advertise\`, the host for Via headers`,
      );
    }
    if ((tls === undefined) !== (tlsListen === undefined)) {
      throw new MbmsError("SETTINGS_INVALID", "`tls` and `tlsListen` need each other");
    }
  });

export const settingsSchema = z.strictObject({
  sip: sip.prefault({}).describe("The SIP interface."),
  maxUsers: count(100_000).describe("The most users that may be served."),
  announcements: z
    .strictObject({
      perSecond: count(200).describe(
        "Announcements, cancellations and key downloads that the cluster sends each second.",
      ),
      maxPending: count(500).describe("How many of them may wait for an answer."),
      firstRetry: duration("2s", { minMs: 10 }).describe(
        "The wait after a user's first failure. It doubles with each one.",
      ),
      maxRetry: duration("5m", { minMs: 10 }).describe("The longest wait between attempts."),
      video: codecs("96 H264/90000 packetization-mode=1").describe(
        "Video formats in the SDP: payload type, encoding, parameters.",
      ),
      audio: codecs("97 AMR-WB/16000").describe("Audio formats in the SDP."),
    })
    .prefault({})
    .describe("Announcing bearers to users."),
  suspension: z
    .strictObject({
      enabled: z.boolean().default(true).describe("Ask handsets for suspension reports, and act on them."),
      holdOff: duration("30s", { minMs: 100, maxMs: 3_600_000 }).describe(
        "How long a bearer is unused after a report.",
      ),
    })
    .prefault({})
    .describe("Reports that the radio network will suspend a bearer."),
  groupData: z
    .strictObject({
      repeats: z
        .int()
        .min(0)
        .max(20)
        .default(2)
        .describe("Further copies of each broadcast, against radio loss."),
      repeatInterval: duration("200ms", { minMs: 10, maxMs: 10_000 }).describe("The time between them."),
    })
    .prefault({})
    .describe("Group Dynamic Data Notify."),
  bearerAnnouncement: z
    .strictObject({
      enabled: z
        .boolean()
        .default(false)
        .describe("Send it. It cannot be protected, and few handsets read it."),
      interval: duration("10s", { minMs: 100 }).describe("How often."),
    })
    .prefault({})
    .describe("The Bearer Announcement message on the general purpose subchannel."),
});

export type Settings = z.output<typeof settingsSchema>;
