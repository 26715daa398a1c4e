import { etagOf } from "../../../lib/platform/grpc/etag.js";

/** A short, fixed-size stand-in for plain data of any size. */
export function digestOf(value: unknown): string {
  return etagOf(Buffer.from(JSON.stringify(value)));
}
