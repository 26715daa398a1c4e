import { type MbmsError, type ReasonKind, reasonKind } from "../errors.js";
import {
  type Header,
  header,
  headerList,
  parseParameterized,
  quoteText,
  splitOutsideQuotes,
} from "./headers.js";
import { NO_BODY, type SipRequest, type SipResponse } from "./message.js";

/** What a handler answers. The rest of the response comes from the request. */
export interface Reply {
  readonly status: number;
  readonly headers?: readonly Header[];
}

const PHRASES = new Map([
  [200, "OK"],
  [400, "Bad Request"],
  [403, "Forbidden"],
  [404, "Not Found"],
  [405, "Method Not Allowed"],
  [408, "Request Timeout"],
  [413, "Request Entity Too Large"],
  [415, "Unsupported Media Type"],
  [420, "Bad Extension"],
  [480, "Temporarily Unavailable"],
  [481, "Call/Transaction Does Not Exist"],
  [483, "Too Many Hops"],
  [488, "Not Acceptable Here"],
  [489, "Bad Event"],
  [500, "Server Internal Error"],
  [503, "Service Unavailable"],
  [504, "Server Time-out"],
  [505, "Version Not Supported"],
]);

const STATUS_OF_REASON = new Map([
  ["DIALOG_NOT_FOUND", 481],
  ["SIP_EVENT_UNSUPPORTED", 489],
  ["SIP_EXTENSION_UNSUPPORTED", 420],
  ["SIP_HOPS_EXHAUSTED", 483],
  ["SIP_METHOD_UNSUPPORTED", 405],
  ["SIP_VERSION_UNSUPPORTED", 505],
]);

const STATUS_OF_KIND: Partial<Record<ReasonKind, number>> = {
  MALFORMED: 400,
  INVALID: 400,
  DENIED: 403,
  REFUSED: 403,
  NOT_FOUND: 404,
  TOO_LARGE: 413,
  UNSUPPORTED: 415,
  EXHAUSTED: 503,
  FULL: 503,
  UNAVAILABLE: 503,
  TIMEOUT: 504,
};

/** The status that an error calls for, with its message in a Warning header (RFC 3261 §20.43). */
export function refusal(error: MbmsError, headers: readonly Header[] = []): Reply {
  const status =
    STATUS_OF_REASON.get(error.reason) ?? STATUS_OF_KIND[reasonKind(error.reason) ?? "FAILED"] ?? 500;
  const retry: Header[] = status === 503 ? [["Retry-After", "1"]] : [];
  return {
    status,
    headers: [["Warning", `399 mcxcast ${quoteText(error.message.slice(0, 200))}`], ...retry, ...headers],
  };
}

/** The response to a request that came from `source` (RFC 3261 §8.2.6.2 and §18.2.1, RFC 3581 §4). */
export function buildResponse(
  request: SipRequest,
  { status, headers = [] }: Reply,
  source: { readonly host: string; readonly port: number },
  toTag: string,
): SipResponse {
  const [top = "", ...lower] = headerList(request, "Via");
  const stamped = splitOutsideQuotes(top, ";")
    .filter((item) => !/^received\s*=/i.test(item))
    .map((item) => (/^rport$/i.test(item) ? `rport=${source.port}` : item));
  const vias = [[...stamped, `received=${source.host}`].join(";"), ...lower];
  const echoed = ["From", "To", "Call-ID", "CSeq"].flatMap((name): Header[] => {
    const value = header(request, name);
    if (value === undefined) return [];
    const needsTag = name === "To" && !parseParameterized(value).parameters.has("tag");
    return [[name, needsTag ? `${value};tag=${toTag}` : value]];
  });
  return {
    status,
    phrase: PHRASES.get(status) ?? (status < 300 ? "OK" : "Failed"),
    headers: [...vias.map((via): Header => ["Via", via]), ...echoed, ...headers],
    body: NO_BODY,
  };
}

/** A response in a few words, such as `488 Not Acceptable Here (136 bad signature)`. */
export function describeResponse(response: SipResponse): string {
  const warning = /"(.*)"/
    .exec(header(response, "Warning")?.slice(0, 300) ?? "")?.[1]
    ?.replace(/\\(.)/g, "$1");
  const text = `${response.status} ${response.phrase}${warning ? ` (${warning})` : ""}`;
  return text.replace(/[^\x20-\x7e]/g, "?").slice(0, 240);
}
