import { MbmsError } from "../../protocol/errors.js";
import type { Codec } from "../rpc.js";

export interface RecordFormat<T> {
  encode(value: T): Buffer;
  decode(bytes: Uint8Array): T;
}

const MARK = 0x6d;

/**
 * A stored record: the octet `m`, an octet of version, then the protobuf message. Adding a field needs no
 * new version. Raise it only for a change that an older release would misread, which then refuses the record.
 */
export function recordFormat<T>(kind: string, version: number, codec: Codec<T>): RecordFormat<T> {
  const malformed = () => new MbmsError("RECORD_MALFORMED", `a stored ${kind} record is damaged`);
  return {
    encode: (value) => Buffer.concat([Buffer.of(MARK, version), codec.encode(value).finish()]),
    decode(bytes) {
      const [mark, stored] = bytes;
      if (mark !== MARK || !stored) throw malformed();
      if (stored > version) {
        throw new MbmsError(
          "RECORD_UNSUPPORTED",
          `a stored ${kind} record has format ${stored} and this release reads up to ${version}: upgrade mcxcast`,
        );
      }
      try {
        return codec.decode(bytes.subarray(2));
      } catch {
        throw malformed();
      }
    },
  };
}
