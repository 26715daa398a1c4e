import { MbmsError } from "../errors.js";
import {
  formatHeaders,
  type HasHeaders,
  type Header,
  headerValues,
  isToken,
  parseHeaders,
  parseNameAddress,
  requiredHeader,
  sequenceOf,
  topVia,
} from "./headers.js";

/** Headers and a body: a whole message less its first line, or one part of a multipart body. */
export interface Entity extends HasHeaders {
  readonly body: Buffer;
}

export interface SipRequest extends Entity {
  readonly method: string;
  readonly uri: string;
}

export interface SipResponse extends Entity {
  readonly status: number;
  readonly phrase: string;
}

export type SipMessage = SipRequest | SipResponse;

/** A message as far as it could be read. One with a fault is good only for addressing the refusal. */
export interface Reading {
  readonly message: SipMessage;
  readonly fault: MbmsError | undefined;
}

export const NO_BODY: Buffer = Buffer.alloc(0);

export function isRequest(message: SipMessage): message is SipRequest {
  return "method" in message;
}

/** Reads one datagram (RFC 3261 §18.3). Throws SIP_MALFORMED if it is not SIP at all. */
export function readSipDatagram(datagram: Buffer): Reading {
  const bytes = datagram.subarray(countLineBreaks(datagram));
  const bodyStart = findBody(bytes) ?? bytes.length;
  const { message, fault, contentLength } = readHead(bytes.subarray(0, bodyStart));
  const body = bytes.subarray(bodyStart, contentLength === undefined ? undefined : bodyStart + contentLength);
  const truncated =
    body.length < (contentLength ?? 0)
      ? new MbmsError(
          "SIP_MALFORMED",
          `the body has ${body.length} octets; Content-Length is ${contentLength}`,
        )
      : undefined;
  return { message: { ...message, body }, fault: fault ?? truncated };
}

/** Reads the first line and the headers. `contentLength` is absent if it is missing or cannot be trusted. */
export function readHead(head: Buffer): Reading & { readonly contentLength: number | undefined } {
  const [first = "", ...lines] = head.toString("utf8").trimEnd().split(/\r?\n/);
  const { headers, fault } = parseHeaders(lines);
  const message = { ...readFirstLine(first.trim()), headers, body: NO_BODY };
  const [length, ...others] = headerValues(message, "Content-Length");
  const isSound =
    length === undefined || (/^\d{1,15}$/.test(length) && others.every((other) => other === length));
  const lengthFault = isSound
    ? undefined
    : new MbmsError("SIP_MALFORMED", "Content-Length is not one number");
  const versionFault = /(^| )SIP\/2\.0( |$)/i.test(first.replace(/\s/g, " "))
    ? undefined
    : new MbmsError("SIP_VERSION_UNSUPPORTED", "only SIP/2.0 is spoken");
  return {
    message,
    fault: versionFault ?? fault ?? lengthFault ?? faultOfBasics(message),
    contentLength: length !== undefined && isSound ? Number(length) : undefined,
  };
}

/** The message's octets. Content-Length is worked out here and must not be among the headers. */
export function formatSipMessage(message: SipMessage): Buffer {
  const first = isRequest(message)
    ? `${message.method} ${message.uri} SIP/2.0`
    : `SIP/2.0 ${message.status} ${message.phrase}`;
  if (/[\r\n]/.test(first)) throw new MbmsError("SIP_HEADER_INVALID", "the first line holds a line break");
  const length: Header = ["Content-Length", String(message.body.length)];
  return Buffer.concat([
    Buffer.from(`${first}\r\n${formatHeaders([...message.headers, length])}\r\n`),
    message.body,
  ]);
}

/** The offset just past the first empty line at or after `from`. Lines may end in LF alone. */
export function findBody(bytes: Buffer, from = 0): number | undefined {
  for (let at = bytes.indexOf(0x0a, from); at >= 0; at = bytes.indexOf(0x0a, at + 1)) {
    if (bytes[at + 1] === 0x0a) return at + 2;
    if (bytes[at + 1] === 0x0d && bytes[at + 2] === 0x0a) return at + 3;
  }
  return undefined;
}

/** How many CR and LF octets come first. They precede a message or stand alone as a keep-alive. */
export function countLineBreaks(bytes: Buffer): number {
  const first = bytes.findIndex((octet) => octet !== 0x0d && octet !== 0x0a);
  return first < 0 ? bytes.length : first;
}

function readFirstLine(line: string): { method: string; uri: string } | { status: number; phrase: string } {
  const [first = "", second = "", ...rest] = line.split(/\s+/);
  const version = /^SIP\/\d+\.\d+$/i;
  if (version.test(first) && /^[1-6]\d\d$/.test(second))
    return { status: Number(second), phrase: rest.join(" ") };
  if (isToken(first) && rest.length === 1 && version.test(rest[0] ?? ""))
    return { method: first, uri: second };
  throw new MbmsError(
    "SIP_MALFORMED",
    `${JSON.stringify(line.slice(0, 60))} is not a request or status line`,
  );
}

/** Checks the headers that every message has (RFC 3261 §8.1.1), so that later readers need not. */
function faultOfBasics(message: SipMessage): MbmsError | undefined {
  try {
    topVia(message);
    for (const name of ["From", "To", "Call-ID", "CSeq"]) {
      requiredHeader(message, name);
      if (new Set(headerValues(message, name)).size > 1) {
        return new MbmsError("SIP_MALFORMED", `there are several ${name} headers`);
      }
    }
    for (const name of ["From", "To"]) parseNameAddress(requiredHeader(message, name));
    const { method } = sequenceOf(message);
    return isRequest(message) && method !== message.method
      ? new MbmsError("SIP_MALFORMED", "the method in CSeq is not the request's")
      : undefined;
  } catch (error) {
    if (error instanceof MbmsError) return error;
    throw error;
  }
}
