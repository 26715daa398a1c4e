import { z } from "zod";
import { MbmsError } from "../protocol/errors.js";
import { KEY_PURPOSES } from "../protocol/srtp/index.js";
import type { ReceiverKey } from "./key-store.js";

const octets = (least: number, most: number) => {
  const want = `want ${least === most ? least : `${least} to ${most}`} octets in hex`;
  return z
    .string(want)
    .trim()
    .regex(new RegExp(`^(0x)?([0-9a-f]{2}){${least},${most}}$`, "i"), want)
    .transform((text) => Buffer.from(text.replace(/^0x/i, ""), "hex"));
};

const keysSchema = z.array(
  z.object({
    type: z.string().trim().toLowerCase().pipe(z.enum(KEY_PURPOSES)),
    keyId: octets(4, 4).transform((bytes) => bytes.readUInt32BE()),
    key: octets(16, 16),
    rand: octets(1, 255),
    csId: z.preprocess(
      (value) => (typeof value === "string" && /^\d+$/.test(value) ? Number(value) : value),
      z.int().min(0).max(255),
    ),
  }),
);

/** Reads `[{"type", "keyId", "key", "rand", "csId"}]`, with bytes in hex. No error quotes the text. */
export function parseKeysFile(text: string): ReceiverKey[] {
  let json: unknown;
  try {
    json = JSON.parse(text.replace(/^\uFEFF/, ""));
  } catch {
    // The parser's own message shows the text around the fault, which may be a key.
    throw new MbmsError("KEYS_MALFORMED", "the keys file is not valid JSON (no comments or trailing commas)");
  }
  const result = keysSchema.safeParse(json);
  if (result.success) return result.data;
  const faults = result.error.issues.slice(0, 3).map(({ path, message }) => {
    const [entry, field] = path;
    const place =
      entry === undefined ? "" : `entry ${Number(entry) + 1}${field ? `, ${String(field)}` : ""}: `;
    return place + message;
  });
  throw new MbmsError("KEYS_INVALID", `the keys file is not a list of keys: ${faults.join("; ")}`);
}
