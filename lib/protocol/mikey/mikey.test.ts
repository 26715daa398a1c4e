import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Kms } from "../../../tools/lab/kms/index.js";
import { MbmsError } from "../errors.js";
import { deriveGukId } from "../srtp/index.js";
import { deriveEccsiPublicKey, isEccsiKeyPair, issueEccsiKeyPair, signEccsi, verifyEccsi } from "./eccsi.js";
import { buildKeyMessage, checkKmsMaterial, decodeKeyMessage, deriveUid, openKeyMessage } from "./index.js";
import { encodeUnsignedKeyMessage } from "./message.js";
import { sha256 } from "./octets.js";
import { deriveSakkePublicKey, issueReceiverSecretKey, SakkePublicKey } from "./sakke.js";

const vectors = JSON.parse(readFileSync("test/vectors/mikey-sakke.json", "utf8"));
const hex = (text: string) => Buffer.from(text.replace(/\s/g, ""), "hex");
const integer = (text: string) => BigInt(`0x${text}`);
const failure = (reason: string) => expect.objectContaining({ reason });

describe("RFC 6508 appendix A", () => {
  const v = vectors.rfc6508Sakke;
  const [z, receiverKey] = [hex(`04${v.Zx}${v.Zy}`), hex(`04${v.Kbx}${v.Kby}`)];
  const data = hex(`04${v.Rbx}${v.Rby}${v.H}`);
  const kms = new SakkePublicKey(z);

  test("the KMS's keys", () => {
    expect(deriveSakkePublicKey(integer(v.z))).toEqual(z);
    expect(issueReceiverSecretKey(integer(v.z), hex(v.b))).toEqual(receiverKey);
  });

  test("encapsulation, before and after its tables are built", () => {
    for (let use = 0; use < 17; use++) expect(kms.encapsulate(hex(v.SSV), hex(v.b))).toEqual(data);
  });

  test("decapsulation", () => {
    expect(kms.decapsulate(data, hex(v.b), receiverKey)).toEqual(hex(v.SSV));
  });

  test.each([
    { name: "a changed hint", bad: hex(`04${v.Rbx}${v.Rby}${"00".repeat(16)}`) },
    { name: "a point off the curve", bad: hex(`04${v.Rbx}${v.Rbx}${v.H}`) },
    { name: "the point of order 2", bad: hex(`04${"00".repeat(256)}${v.H}`) },
    { name: "short data", bad: data.subarray(1) },
  ])("refuses $name", ({ bad }) => {
    expect(() => kms.decapsulate(bad, hex(v.b), receiverKey)).toThrow(MbmsError);
  });
});

describe("RFC 6507 appendix A", () => {
  const v = vectors.rfc6507Eccsi;
  const signer = { kmsPublicKey: hex(v.KPAK), identity: hex(v.ID) };
  const pair = { secretSigningKey: hex(v.SSK), publicValidationToken: hex(v.PVT) };

  test("the KMS's keys", () => {
    expect(deriveEccsiPublicKey(integer(v.KSAK))).toEqual(hex(v.KPAK));
    expect(issueEccsiKeyPair(integer(v.KSAK), signer, integer(v.v))).toEqual(pair);
    expect(isEccsiKeyPair(signer, pair)).toBe(true);
  });

  test("signing and verifying", () => {
    expect(signEccsi(hex(v.M), signer, pair, integer(v.j))).toEqual(hex(v.Sig));
    expect(verifyEccsi(hex(v.M), hex(v.Sig), signer)).toBe(true);
  });

  test("refuses another message, and a signature of zeros", () => {
    expect(verifyEccsi(hex("00"), hex(v.Sig), signer)).toBe(false);
    expect(verifyEccsi(hex(v.M), hex("00".repeat(64) + v.PVT), signer)).toBe(false);
  });
});

test("a UID hashes each field, then its length", () => {
  const label = Buffer.from("MIKEY-SAKKE-UID").toString("hex");
  expect(deriveUid({ kmsUri: "k", periodSeconds: 2592000, offsetSeconds: 0 }, "ab", 256)).toEqual(
    sha256(hex(`00 ${label} 000f  6162 0002  6b 0001  278d00 0003  00 0001  0100 0002`)),
  );
});

describe("the layout of an I_MESSAGE", () => {
  const fields = {
    keyId: 0x60000001,
    csId: undefined,
    timeMs: 1_000_000_000_500,
    rand: Buffer.alloc(16, 0xaa),
    initiator: { uri: "i", kmsUri: "k" },
    responder: { uri: "r", kmsUri: "k" },
    sakkeData: Buffer.alloc(273, 0xbb),
  };
  const signed = hex(`01 1a 05 01 60000001 00 01
    0b 00 bf454880 80000000
    0e 10 ${"aa".repeat(16)}
    0e 01 01 0001 69   0e 02 01 0001 72   0e 06 01 0001 6b   1a 07 01 0001 6b
    04 01 02 0111 ${"bb".repeat(273)}
    2081`);
  const signature = Buffer.alloc(129, 0xcc);
  const wire = Buffer.concat([signed, signature]);

  test("follows RFC 6509", () => {
    expect(encodeUnsignedKeyMessage(fields)).toEqual(signed);
    expect(decodeKeyMessage(wire)).toEqual({ ...fields, signed, signature });
  });

  test("keeps any CS-ID, hidden identity and time, beyond 2036 too", () => {
    const party = fc.oneof(
      fc.record({ uri: fc.string({ unit: "grapheme" }) }),
      fc.record({ uid: fc.uint8Array({ minLength: 32, maxLength: 32 }).map((bytes) => Buffer.from(bytes)) }),
    );
    const changes = fc.record({
      csId: fc.option(fc.nat(255), { nil: undefined }),
      timeMs: fc.integer({ min: 0, max: Date.UTC(2100, 0) }),
      initiator: party,
      responder: party,
    });
    fc.assert(
      fc.property(changes, (change) => {
        const bytes = Buffer.concat([encodeUnsignedKeyMessage({ ...fields, ...change }), signature]);
        expect(decodeKeyMessage(bytes)).toMatchObject(change);
      }),
    );
  });

  test("is refused when cut or padded", () => {
    for (let end = 0; end < wire.length; end++) {
      expect(() => decodeKeyMessage(wire.subarray(0, end))).toThrow(failure("MIKEY_MALFORMED"));
    }
    expect(() => decodeKeyMessage(Buffer.of(...wire, 0))).toThrow(failure("MIKEY_MALFORMED"));
  });

  test("when damaged, either decodes or raises MbmsError", () => {
    fc.assert(
      fc.property(fc.array(fc.tuple(fc.nat(70), fc.nat(255)), { maxLength: 3 }), (edits) => {
        const bytes = Buffer.from(wire);
        for (const [place, value] of edits) bytes[place] = value;
        try {
          decodeKeyMessage(bytes);
        } catch (error) {
          expect(error).toBeInstanceOf(MbmsError);
        }
      }),
      { numRuns: 1000 },
    );
  });
});

describe("key transport", () => {
  const kms = new Kms();
  const { community } = kms;
  const [server, alice, bob] = [
    kms.provision("sip:pf@x"),
    kms.provision("sip:älice@x"),
    kms.provision("sip:bob@x"),
  ];
  const key = { key: Buffer.alloc(16, 7), keyId: 0x61234567, rand: Buffer.alloc(16, 9), csId: 9 };
  const delivery = { community, signer: server, recipient: alice.uri, key, timeMs: Date.now() };
  const message = buildKeyMessage(delivery);

  test("gives the recipient the key and names the sender", () => {
    const opened = openKeyMessage(message, { community, keys: [bob, alice] });
    expect(opened).toEqual({ ...key, purpose: "musik", sender: server.uri, timeMs: delivery.timeMs });
  });

  test("sends a GMK under its recipient's GUK-ID", () => {
    const gmk = { ...key, keyId: 0x01234567 };
    const bytes = buildKeyMessage({ ...delivery, key: gmk });
    expect(decodeKeyMessage(bytes).keyId).toBe(deriveGukId(gmk, alice.uri));
    expect(openKeyMessage(bytes, { community, keys: [alice] }).keyId).toBe(gmk.keyId);
  });

  test("is refused by another user, in another period, from another signer, and when changed", () => {
    const open =
      (changes: object, bytes = message) =>
      () =>
        openKeyMessage(bytes, { community, keys: [alice], ...changes });
    expect(open({ keys: [bob] })).toThrow(failure("MIKEY_DENIED"));
    expect(open({ keys: [{ ...alice, periodNumber: 1 }] })).toThrow(failure("MIKEY_EXPIRED"));
    expect(open({ sender: bob.uri })).toThrow(failure("MIKEY_UNAUTHENTICATED"));
    expect(open({}, Buffer.from(message).fill(0, 5, 6))).toThrow(failure("MIKEY_UNAUTHENTICATED"));
  });

  test("is not built with the keys of another period", () => {
    expect(() => buildKeyMessage({ ...delivery, timeMs: 0 })).toThrow(failure("KMS_MATERIAL_EXPIRED"));
  });

  test("material is checked against its identity and the curves", () => {
    checkKmsMaterial(community, [server]);
    const refused = failure("KMS_MATERIAL_INVALID");
    expect(() => checkKmsMaterial(community, [{ ...server, uri: bob.uri }])).toThrow(refused);
    expect(() => checkKmsMaterial({ ...community, sakkePublicKey: Buffer.alloc(257, 4) }, [])).toThrow(
      refused,
    );
    expect(() => checkKmsMaterial({ ...community, eccsiPublicKey: Buffer.alloc(65, 4) }, [])).toThrow(
      refused,
    );
  });
});
