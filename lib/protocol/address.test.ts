import fc from "fast-check";
import { expect, test } from "vitest";
import { decodeIp, encodeIp, formatSocketAddress, parseIp, parseSocketAddress } from "./address.js";
import { MbmsError } from "./errors.js";

test.each([
  ["FF3E:0:0:0:0:0DB8:0:0010", "ff3e::db8:0:10"],
  ["::ffff:192.0.2.1", "192.0.2.1"],
])("spells %s as %s", (text, want) => {
  expect(parseIp(text)).toBe(want);
});

test.each(["127.1:5", "010.0.0.1:5", "::1:5", "127.0.0.1", "127.0.0.1:65536", "host:5"])(
  "rejects %s",
  (text) => {
    expect(() => parseSocketAddress(text)).toThrow(expect.objectContaining({ reason: "ADDRESS_INVALID" }));
  },
);

test("takes a DNS name only when asked to", () => {
  expect(parseSocketAddress("bmsc.test:3868", { names: true })).toEqual({ host: "bmsc.test", port: 3868 });
});

test("addresses survive a round trip through text and octets", () => {
  fc.assert(
    fc.property(fc.oneof(fc.ipV4(), fc.ipV6()), fc.nat(65535), (text, port) => {
      const address = { host: parseIp(text), port };
      expect(parseSocketAddress(formatSocketAddress(address))).toEqual(address);
      expect(decodeIp(encodeIp(address.host))).toBe(address.host);
    }),
  );
});

test("arbitrary text either parses or raises MbmsError", () => {
  fc.assert(
    fc.property(fc.stringMatching(/^[0-9a-f:.[\]%]{0,24}$/), (text) => {
      try {
        parseSocketAddress(text);
      } catch (error) {
        expect(error).toBeInstanceOf(MbmsError);
      }
    }),
  );
});
