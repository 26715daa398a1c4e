import fc from "fast-check";
import { expect, test } from "vitest";
import { MbmsError } from "./errors.js";
import { decodeTmgi, encodeTmgi, formatTmgi, parseTmgi, tmgiMatches } from "./tmgi.js";

// Nibble order as Wireshark dissects it.
test.each([
  { wire: "00000100f110", tmgi: { serviceId: 1, plmn: { mcc: "001", mnc: "01" } } },
  { wire: "70a88632f451", tmgi: { serviceId: 0x70a886, plmn: { mcc: "234", mnc: "15" } } },
  { wire: "a1b2c3130014", tmgi: { serviceId: 0xa1b2c3, plmn: { mcc: "310", mnc: "410" } } },
  { wire: "00002a", tmgi: { serviceId: 42 } },
])("reads and writes $wire", ({ wire, tmgi }) => {
  expect(parseTmgi(wire.toUpperCase())).toEqual(tmgi);
  expect(formatTmgi(tmgi)).toBe(wire);
});

test.each(["00000100f1", "000001f0f110", "0x0001", "", "00000100f11g"])("rejects %j", (text) => {
  expect(() => parseTmgi(text)).toThrow(expect.objectContaining({ reason: "TMGI_MALFORMED" }));
});

test("a TMGI without a PLMN matches any network, and 01 is not 001", () => {
  expect(tmgiMatches(parseTmgi("000001"), parseTmgi("00000100f110"))).toBe(true);
  expect(tmgiMatches(parseTmgi("000001001100"), parseTmgi("00000100f110"))).toBe(false);
});

test("every TMGI survives a round trip", () => {
  const plmn = fc.record({ mcc: fc.stringMatching(/^\d{3}$/), mnc: fc.stringMatching(/^\d{2,3}$/) });
  fc.assert(
    fc.property(fc.record({ serviceId: fc.nat(0xffffff), plmn }), (tmgi) => {
      expect(decodeTmgi(encodeTmgi(tmgi))).toEqual(tmgi);
    }),
  );
});

test("arbitrary bytes either decode or raise MbmsError", () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 8 }), (bytes) => {
      try {
        decodeTmgi(Buffer.from(bytes));
      } catch (error) {
        expect(error).toBeInstanceOf(MbmsError);
      }
    }),
  );
});
