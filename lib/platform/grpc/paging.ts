// Pagination (AIP-158). A token holds the last key given, so a change between pages repeats and skips nothing.
import { MbmsError } from "../../protocol/errors.js";

export interface PageRequest {
  readonly pageSize: number;
  readonly pageToken: string;
}

const DEFAULT_PAGE_SIZE = 100;
const MAX_PAGE_SIZE = 1000;
const MARK = "after:";

export function pageToken(lastKey: string): string {
  return Buffer.from(MARK + lastKey).toString("base64url");
}

/** How many items to give, and the key that they follow: empty for the first page. */
export function readPage(request: PageRequest): { size: number; after: string } {
  if (request.pageSize < 0)
    throw new MbmsError("PAGE_SIZE_INVALID", `page_size ${request.pageSize} is negative`);
  const after = Buffer.from(request.pageToken, "base64url").toString().slice(MARK.length);
  if (request.pageToken !== "" && pageToken(after) !== request.pageToken) {
    throw new MbmsError("PAGE_TOKEN_INVALID", "page_token is not the next_page_token of an earlier page");
  }
  return { size: Math.min(request.pageSize || DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE), after };
}

/** One page of `items`, in the order of their keys, which are unique. */
export function pageOf<T>(
  items: Iterable<T>,
  request: PageRequest,
  keyOf: (item: T) => string,
): { items: T[]; nextPageToken: string } {
  const { size, after } = readPage(request);
  const rest = Array.from(items, (item) => ({ item, key: keyOf(item) }))
    .filter(({ key }) => key > after)
    .sort((a, b) => (a.key < b.key ? -1 : 1));
  const last = rest.length > size ? rest[size - 1] : undefined;
  return {
    items: rest.slice(0, size).map(({ item }) => item),
    nextPageToken: last ? pageToken(last.key) : "",
  };
}
