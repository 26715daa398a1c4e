import { formatSocketAddress, type SocketAddress } from "../../protocol/address.js";
import { MbmsError } from "../../protocol/errors.js";
import { parseSipUri } from "../../protocol/sip/uri.js";

export const SIP_TRANSPORTS = ["udp", "tcp", "tls"] as const;

export type SipTransport = (typeof SIP_TRANSPORTS)[number];

/** The next element on a request's way. `host` may be a DNS name. */
export interface Hop extends SocketAddress {
  readonly transport: SipTransport;
}

export const SIP_PORT = 5060;
const SIPS_PORT = 5061;

/** Reads `sip:core.example.org:5060;transport=tcp` or `sips:core.example.org`. SRV records are not used. */
export function parseHop(text: string): Hop {
  const { scheme, host, port, parameters } = parseSipUri(text);
  const named = parameters.find((parameter) => parameter.startsWith("transport="))?.split("=")[1];
  const transport = SIP_TRANSPORTS.find((name) => name === (named ?? "udp"));
  if (!transport || (scheme === "sips" && named === "udp") || port === 0) {
    throw new MbmsError(
      "URI_INVALID",
      `${JSON.stringify(text.slice(0, 80))} must name a port and udp, tcp or tls`,
    );
  }
  const isSecure = scheme === "sips" || transport === "tls";
  return { host, port: port ?? (isSecure ? SIPS_PORT : SIP_PORT), transport: isSecure ? "tls" : transport };
}

export function formatHop(hop: Hop): string {
  return `sip:${formatSocketAddress(hop)};transport=${hop.transport}`;
}
