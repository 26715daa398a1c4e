import { MbmsError } from "../errors.js";
import { bracketHost } from "./uri.js";

/** A header's full name and its unfolded value. */
export type Header = readonly [name: string, value: string];

export interface HasHeaders {
  readonly headers: readonly Header[];
}

/** Names are lower case and values unquoted. A parameter without a value has the empty one. */
export type Parameters = ReadonlyMap<string, string>;

const MAX_HEADERS = 256;

/** RFC 3261 §7.3.3, RFC 3841 §10 and RFC 6665 §8.2. */
const COMPACT_NAMES = new Map([
  ["a", "Accept-Contact"],
  ["c", "Content-Type"],
  ["e", "Content-Encoding"],
  ["f", "From"],
  ["i", "Call-ID"],
  ["k", "Supported"],
  ["l", "Content-Length"],
  ["m", "Contact"],
  ["o", "Event"],
  ["s", "Subject"],
  ["t", "To"],
  ["u", "Allow-Events"],
  ["v", "Via"],
]);

const TOKEN = /^[\w.!%*+`'~-]+$/;

export function isToken(text: string): boolean {
  return TOKEN.test(text);
}

/** Reads header lines. It goes on after a bad one, because the refusal needs the good ones. */
export function parseHeaders(lines: readonly string[]): { headers: Header[]; fault: MbmsError | undefined } {
  const unfolded: string[] = [];
  for (const line of lines) {
    const previous = /^[ \t]/.test(line) ? unfolded.pop() : undefined;
    unfolded.push(previous === undefined ? line : `${previous} ${line.trim()}`);
  }
  let fault =
    unfolded.length > MAX_HEADERS
      ? new MbmsError("SIP_MESSAGE_TOO_LARGE", `there are more than ${MAX_HEADERS} headers`)
      : undefined;
  const headers: Header[] = [];
  for (const line of unfolded.slice(0, MAX_HEADERS)) {
    const colon = line.indexOf(":");
    const name = line.slice(0, Math.max(colon, 0)).trim();
    if (isToken(name) && !/[\r\0]/.test(line)) {
      headers.push([COMPACT_NAMES.get(name.toLowerCase()) ?? name, line.slice(colon + 1).trim()]);
    } else {
      fault ??= malformed("header line", line);
    }
  }
  return { headers, fault };
}

/** Header lines, each ending in CRLF. A value can never start another line. */
export function formatHeaders(headers: readonly Header[]): string {
  return headers
    .map(([name, value]) => {
      if (/[\r\n\0]/.test(value)) throw new MbmsError("SIP_HEADER_INVALID", `${name} holds a line break`);
      return `${name}: ${value}\r\n`;
    })
    .join("");
}

export function headerValues({ headers }: HasHeaders, name: string): string[] {
  const wanted = name.toLowerCase();
  return headers.filter(([other]) => other.toLowerCase() === wanted).map(([, value]) => value);
}

export function header(message: HasHeaders, name: string): string | undefined {
  return headerValues(message, name)[0];
}

export function requiredHeader(message: HasHeaders, name: string): string {
  const value = header(message, name);
  if (!value) throw new MbmsError("SIP_MALFORMED", `the ${name} header is missing`);
  return value;
}

/** The items of a header that may be repeated or joined with commas. */
export function headerList(message: HasHeaders, name: string): string[] {
  return headerValues(message, name)
    .flatMap((value) => splitOutsideQuotes(value, ","))
    .filter((item) => item !== "");
}

/** Splits `value;name=x;other="y"`. */
export function parseParameterized(text: string): { value: string; parameters: Parameters } {
  const [value = "", ...items] = splitOutsideQuotes(text, ";");
  const parameters = new Map<string, string>();
  for (const item of items) {
    const [name = "", ...rest] = item.split("=");
    const raw = rest.join("=").trim();
    parameters.set(
      name.trim().toLowerCase(),
      /^".*"$/s.test(raw) ? raw.slice(1, -1).replace(/\\(.)/gs, "$1") : raw,
    );
  }
  return { value, parameters };
}

/** Reads From, To, Contact or P-Asserted-Identity (RFC 3261 §20.10). The URI is not checked. */
export function parseNameAddress(text: string): { uri: string; tag: string | undefined } {
  const { value, parameters } = parseParameterized(text);
  const open = value.lastIndexOf("<");
  const uri = (open >= 0 && value.endsWith(">") ? value.slice(open + 1, -1) : value).trim();
  if (!/^[a-z][a-z\d+.-]*:[^\s<>]+$/i.test(uri)) throw malformed("address", text);
  return { uri, tag: parameters.get("tag") };
}

export interface Via {
  readonly host: string;
  readonly port: number | undefined;
  readonly parameters: Parameters;
}

export function topVia(message: HasHeaders): Via {
  const [text = ""] = headerList(message, "Via");
  const { value, parameters } = parseParameterized(text);
  const [, bracketed, name, digits] =
    /^SIP\s*\/\s*[\d.]+\s*\/\s*\w+\s+(?:\[([\da-f:.]+)\]|([\w.-]+))(?:\s*:\s*(\d{1,5}))?$/i.exec(value) ?? [];
  const host = bracketed ?? name;
  const port = digits === undefined ? undefined : Number(digits);
  if (host === undefined || port === 0 || (port ?? 0) > 65535) throw malformed("Via", text);
  return { host: host.toLowerCase(), port, parameters };
}

export function formatVia(transport: string, host: string, port: number, branch: string): string {
  return `SIP/2.0/${transport.toUpperCase()} ${bracketHost(host)}:${port};branch=${branch};rport`;
}

export function sequenceOf(message: HasHeaders): { number: number; method: string } {
  const text = requiredHeader(message, "CSeq");
  const [, digits, method] = /^(\d{1,16})\s+(\S+)$/.exec(text) ?? [];
  if (method === undefined || Number(digits) > 0xffffffff) throw malformed("CSeq", text);
  return { number: Number(digits), method };
}

/** Any text as a quoted string of printable ASCII. */
export function quoteText(text: string): string {
  return `"${text.replace(/[^\x20-\x7e]/g, "?").replace(/["\\]/g, "\\$&")}"`;
}

/** Splits and trims, but not inside `"..."` or `<...>`. */
export function splitOutsideQuotes(text: string, separator: string): string[] {
  const items: string[] = [];
  let start = 0;
  let closer = "";
  for (let at = 0; at < text.length; at++) {
    const character = text.charAt(at);
    if (closer === '"' && character === "\\") at++;
    else if (closer !== "") closer = character === closer ? "" : closer;
    else if (character === '"') closer = '"';
    else if (character === "<") closer = ">";
    else if (character === separator) {
      items.push(text.slice(start, at).trim());
      start = at + 1;
    }
  }
  return [...items, text.slice(start).trim()];
}

function malformed(what: string, text: string): MbmsError {
  return new MbmsError("SIP_MALFORMED", `${what} ${JSON.stringify(text.slice(0, 60))} cannot be read`);
}
