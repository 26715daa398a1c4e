import fc from "fast-check";
import { expect, test } from "vitest";
import { Problem } from "../../api/generated/mcxcast/v1/event.js";
import { recordFormat } from "./record.js";

const format = recordFormat("problem", 2, Problem);

test("writes its version, and reads that and older ones", () => {
  expect(format.encode({ reason: "A" }).toString("hex")).toBe("6d020a0141");
  expect(format.decode(Buffer.from("6d010a0141", "hex"))).toEqual({ reason: "A" });
});

test("refuses a newer format, and says what to do", () => {
  expect(() => format.decode(Buffer.from("6d030a0141", "hex"))).toThrow(/format 3 .* up to 2: upgrade/);
});

test("arbitrary bytes either decode or raise MbmsError", () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 8 }), fc.boolean(), (bytes, marked) => {
      try {
        format.decode(Buffer.from([...(marked ? [0x6d, 1] : []), ...bytes]));
      } catch (error) {
        expect(error.reason).toMatch(/^RECORD_/);
      }
    }),
  );
});
