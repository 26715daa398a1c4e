import fc from "fast-check";
import { expect, test } from "vitest";
import { MbmsError } from "../errors.js";
import { addressOfRecord, canonicalUri, wireUri } from "./uri.js";

// The first four rows of each table are the examples of RFC 3261 §19.1.4.
test.each([
  ["sip:%61lice@atlanta.com;transport=TCP", "sip:alice@AtLanTa.CoM;Transport=tcp"],
  [
    "sip:biloxi.com;transport=tcp;method=REGISTER?to=sip:bob%40biloxi.com",
    "sip:biloxi.com;method=REGISTER;transport=tcp?to=sip:bob%40biloxi.com",
  ],
  [
    "sip:alice@atlanta.com?subject=project%20x&priority=urgent",
    "sip:alice@atlanta.com?priority=urgent&subject=project%20x",
  ],
  ["SIP:carol@chicago.com", "sip:carol@CHICAGO.com"],
  [" <sip:a@b> ", "sip:a@b"],
  ["sip:a@[2001:DB8:0::1]:05060", "sip:a@[2001:db8::1]:5060"],
  ["sip:zoë@example.org", "sip:zo%c3%ab@example.org"],
  ["tel:+1-(555)-010.2;EXT=1-2", "TEL:+15550102;ext=12"],
  ["URN:Example:a%2fb", "urn:example:a%2Fb"],
  ["HTTP://Example.ORG/%7Ea", "http://example.org/~a"],
])("%s equals %s", (a, b) => {
  expect(canonicalUri(a)).toBe(canonicalUri(b));
});

test.each([
  ["SIP:ALICE@AtLanTa.CoM;Transport=udp", "sip:alice@AtLanTa.CoM;Transport=UDP"],
  ["sip:bob@biloxi.com", "sip:bob@biloxi.com:5060"],
  ["sip:bob@biloxi.com", "sip:bob@biloxi.com;transport=udp"],
  ["sip:carol@chicago.com", "sip:carol@chicago.com?Subject=next%20meeting"],
  ["sip:a@b", "sips:a@b"],
  ["sip:call@b;gr=1", "sip:call@b;gr=2"],
  ["sip:a%3Bb@c", "sip:a;b@c"],
])("%s differs from %s", (a, b) => {
  expect(canonicalUri(a)).not.toBe(canonicalUri(b));
});

test.each([
  "",
  "alice",
  "sip:",
  "sip:@b",
  "sip:a@",
  "sip:a@b:65536",
  "sip:a@[::g]",
  "sip:a b@c",
  "sip:a@b\r\nX: y",
  "tel:x",
])("%j is refused", (text) => {
  expect(() => canonicalUri(text)).toThrow(expect.objectContaining({ reason: "URI_INVALID" }));
});

test("an address of record drops how to reach the user", () => {
  expect(addressOfRecord("sip:Bob@Example.org;user=phone;transport=tcp?x=y")).toBe("sip:Bob@example.org");
});

test("any text is refused, or has a canonical form that is stable and safe in a header", () => {
  const piece = fc.oneof(
    fc.constantFrom(...'@;:?&=%<>"[]/.aA1', "%41", "%25", "%3b"),
    fc.string({ unit: "binary", maxLength: 1 }),
  );
  fc.assert(
    fc.property(
      fc.constantFrom("sip:", "sip:a@h;", "tel:+1;", "urn:", "x://"),
      fc.array(piece),
      (start, pieces) => {
        const text = start + pieces.join("");
        let canonical: string;
        try {
          canonical = canonicalUri(text);
        } catch (error) {
          return void expect(error).toBeInstanceOf(MbmsError);
        }
        expect(canonicalUri(canonical)).toBe(canonical);
        expect(canonicalUri(wireUri(text))).toBe(canonical);
        expect(wireUri(text)).toMatch(/^[!#-;=?-~]+$/);
      },
    ),
    { numRuns: 1000 },
  );
});
