import { expect, test } from "vitest";
import { Secret } from "../../lib/platform/config/secret.js";
import { keyRecordOf } from "./key-resource.js";
import { openValue, sealValue } from "./key-value.js";
import { SECRET_FORMAT } from "./secret-table.js";
import { Vault } from "./vault.js";

/** Written by release 0.1. Never regenerate it. */
const RECORD =
  "bQEKCGtleXMvc3BrEICglKWNHRqEAQgDEAExAAAAopQabUI6dQiBgICAAxAIGkDFcWh03orjxek3LDSQgqQad+9DIq" +
  "YVDt6b3Gieco1q+6HQhXzADtL1aTDzXuH3XIlq2ZwcHvMhue6nHrRqSB4QIiBkODdhMjcwNDkzODljZWU2OWEzOTdi" +
  "Yzk4OGNhYjAyZDEAAACilBptQg==";

test("a key stored by the first release opens, and still leads to its high-water mark", () => {
  const vault = new Vault({ keyEncryptionKey: new Secret("k".repeat(32)) });
  const record = keyRecordOf(SECRET_FORMAT.decode(Buffer.from(RECORD, "base64")));
  const value = { key: Buffer.alloc(16, 1), rand: Buffer.alloc(16, 2), keyId: 0x30000001, csId: 8 };
  expect(record).toMatchObject({ name: "keys/spk", purpose: "spk", service: "mcvideo" });
  expect(record?.stored.versions.map((version) => openValue(vault, "keys/spk", version))).toEqual([value]);
  expect(record?.stored.versions[0]?.fingerprint).toBe(
    sealValue(vault, "keys/other", value, false).fingerprint,
  );
});
