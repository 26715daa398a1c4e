import { isIP } from "node:net";
import { parseIp } from "../address.js";
import { MbmsError } from "../errors.js";

export const MAX_URI_CHARS = 2048;

/** The parts of a `sip:` or `sips:` URI, each in its canonical spelling. */
export interface SipUri {
  readonly scheme: "sip" | "sips";
  /** With the password, if there is one. */
  readonly user: string | undefined;
  /** An IPv6 address has no brackets. */
  readonly host: string;
  readonly port: number | undefined;
  readonly parameters: readonly string[];
  readonly headers: readonly string[];
}

/**
 * One spelling for all equivalent spellings of a URI of any scheme, to compare or to look up by
 * (RFC 3261 §19.1.4, RFC 3966 §4, RFC 8141 §3, RFC 3986 §6.2.2). Throws URI_INVALID.
 *
 * RFC 3261 ignores most parameters that only one side has, which is not transitive. We keep them
 * all: session identities often differ in a parameter alone.
 */
export function canonicalUri(text: string): string {
  const { scheme, rest } = splitScheme(text);
  switch (scheme) {
    case "sip":
    case "sips":
      return formatSipUri(parseSipUri(text));
    case "tel":
      return `tel:${canonicalNumber(rest)}`;
    case "urn":
      return `urn:${rest.replace(/^[^:]*/, (namespace) => namespace.toLowerCase())}`;
    default:
      return `${scheme}:${rest.replace(/^(\/\/(?:[^/?#@]*@)?)([^/?#]*)/, (_, user: string, host: string) => user + foldCase(host))}`;
  }
}

/** The canonical URI less what only says how to reach it (RFC 3261 §10.3 step 5): whom it names. */
export function addressOfRecord(text: string): string {
  if (!isSipUri(text)) return canonicalUri(text);
  return formatSipUri({ ...parseSipUri(text), parameters: [], headers: [] });
}

/**
 * The URI as its owner spelled it, but safe in a request line, between angle brackets and in SDP.
 * Throws URI_INVALID.
 */
export function wireUri(text: string): string {
  canonicalUri(text);
  return escapeForbidden(unwrap(text));
}

export function isSipUri(text: string): boolean {
  return /^sips?:/i.test(unwrap(text));
}

export function parseSipUri(text: string): SipUri {
  const { scheme, rest } = splitScheme(text);
  if (scheme !== "sip" && scheme !== "sips") throw invalid(text, "is not a sip: or sips: URI");
  const at = rest.indexOf("@");
  const [address = "", ...query] = rest.slice(at + 1).split("?");
  const [hostPort = "", ...parameters] = address.split(";");
  const [, bracketed, name, digits] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(hostPort) ?? [];
  const host = bracketed !== undefined && isIP(bracketed) === 6 ? parseIp(bracketed) : name?.toLowerCase();
  if (host === undefined || at === 0 || Number(digits) > 65535) {
    throw invalid(text, "needs the form sip:user@host or sip:host, with an optional port");
  }
  return {
    scheme,
    user: at < 0 ? undefined : rest.slice(0, at),
    host,
    port: digits === undefined ? undefined : Number(digits),
    parameters: sorted(parameters.map(foldCase)),
    headers: sorted(
      query
        .join("?")
        .split("&")
        .map((header) => header.replace(/^[^=]*/, foldCase)),
    ),
  };
}

/** A host as URIs and Via write it. */
export function bracketHost(host: string): string {
  return host.includes(":") ? `[${host}]` : host;
}

function formatSipUri({ scheme, user, host, port, parameters, headers }: SipUri): string {
  const address = `${user === undefined ? "" : `${user}@`}${bracketHost(host)}${port === undefined ? "" : `:${port}`}`;
  return `${scheme}:${[address, ...parameters].join(";")}${headers.length > 0 ? `?${headers.join("&")}` : ""}`;
}

function canonicalNumber(rest: string): string {
  const dropSeparators = (digits: string): string => digits.replace(/[-.()]/g, "");
  const [number = "", ...parameters] = foldCase(rest).split(";");
  if (!/^\+?[\da-f*#]+$/.test(dropSeparators(number).replaceAll("%23", "#"))) {
    throw invalid(`tel:${rest}`, "has no telephone number");
  }
  const plain = parameters.map((parameter) =>
    parameter.replace(
      /^(ext=|phone-context=\+)(.*)/,
      (_, name: string, value: string) => name + dropSeparators(value),
    ),
  );
  return [dropSeparators(number), ...sorted(plain)].join(";");
}

function splitScheme(text: string): { scheme: string; rest: string } {
  if (text.length > MAX_URI_CHARS) throw invalid(text, `is longer than ${MAX_URI_CHARS} characters`);
  const [, scheme, rest] = /^([a-z][a-z\d+.-]*):([^\s\p{Cc}\p{Cs}]+)$/iu.exec(unwrap(text)) ?? [];
  if (scheme === undefined || rest === undefined || !/^[\x21-\x7e]+$/.test(scheme)) {
    throw invalid(text, "is not a URI, such as sip:alice@example.org");
  }
  const normal = escapeForbidden(rest).replace(/%([\da-f]{2})/gi, (escape, hex: string) => {
    const character = String.fromCharCode(Number.parseInt(hex, 16));
    return /[\w.!~*'()-]/.test(character) ? character : escape.toUpperCase();
  });
  if (normal.length > MAX_URI_CHARS - scheme.length - 1) {
    throw invalid(text, `is longer than ${MAX_URI_CHARS} characters once escaped`);
  }
  return { scheme: scheme.toLowerCase(), rest: normal };
}

function unwrap(text: string): string {
  const trimmed = text.trim();
  return trimmed.startsWith("<") && trimmed.endsWith(">") ? trimmed.slice(1, -1).trim() : trimmed;
}

function escapeForbidden(text: string): string {
  return text.replace(/[^\x21-\x7e]+|["<>\\^`{|}]|%(?![\da-fA-F]{2})/g, encodeURIComponent);
}

/** Lower case, except for the hex digits of escapes. */
function foldCase(text: string): string {
  return text.toLowerCase().replace(/%[\da-f]{2}/g, (escape) => escape.toUpperCase());
}

function sorted(items: string[]): string[] {
  return items.filter((item) => item !== "").sort();
}

function invalid(text: string, problem: string): MbmsError {
  return new MbmsError("URI_INVALID", `${JSON.stringify(text.slice(0, 80))} ${problem}`);
}
