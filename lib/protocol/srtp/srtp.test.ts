import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  deriveGroupMaster,
  deriveGukId,
  deriveMaster,
  GroupMediaReceiver,
  GroupMediaSender,
  KEY_PURPOSES,
  parseKeyId,
  purposeOfKeyId,
  randomKeyId,
  SRTCP_HIGH_INDEX,
  SrtcpCipher,
  SrtcpReceiver,
  SrtcpSender,
  SrtpCipher,
} from "./index.js";
import { ReplayWindow, ReplayWindows } from "./replay-window.js";
import { deriveSessionBytes, SessionKey } from "./session-key.js";

interface Packet {
  plain: string;
  protected: string;
  roc?: number;
  index?: number;
  e?: number;
  clause?: string;
}
interface Vectors {
  rfc7714: { sessionKey: string; sessionSalt: string; cases: Packet[] };
  rfc3711B3: Record<"masterKey" | "masterSalt" | "label0" | "label2", string>;
  mcKeyDerivationComputed: {
    cases: (Record<"use" | "tgk" | "rand" | "csbId" | "masterKey" | "masterSalt", string> & {
      csId: number;
    })[];
  };
  libsrtp: { cases: (Record<"name" | "masterKey" | "masterSalt" | "mki", string> & { packets: Packet[] })[] };
}

const vectors: Vectors = JSON.parse(readFileSync("test/vectors/srtp.json", "utf8"));
const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");

const CSK = { key: Buffer.alloc(16, 1), keyId: 0x20000001, rand: Buffer.alloc(16, 2), csId: 8 };
const GMK = { ...CSK, keyId: 0x00112233, csId: 5 };
const MASTER = deriveMaster(CSK);
const RTCP = hex("80cc0003 0a0b0c0d 4d435630 00020100");
const rtp = (sequence: number) =>
  hex(`8060 ${sequence.toString(16).padStart(4, "0")} 00000000 12345678 cafe`);

function expectVector(packet: Packet, ...keys: ConstructorParameters<typeof SrtpCipher>) {
  const [plain, wire] = [hex(packet.plain), hex(packet.protected)];
  if (packet.index === undefined) {
    expect(new SrtpCipher(...keys).protect(plain, packet.roc ?? 0)).toEqual(wire);
    expect(new SrtpCipher(...keys).unprotect(wire, packet.roc ?? 0)).toEqual(plain);
    return;
  }
  expect(new SrtcpCipher(...keys).unprotect(wire)).toEqual(plain);
  // We accept E = 0 but never send it.
  const encrypted = wire.readUInt8(plain.length + 16) >= 0x80;
  if (encrypted) expect(new SrtcpCipher(...keys).protect(plain, packet.index)).toEqual(wire);
}

describe("known values", () => {
  test.each(vectors.rfc7714.cases)("RFC 7714 §$clause", (packet) => {
    const session = new SessionKey(hex(vectors.rfc7714.sessionKey), hex(vectors.rfc7714.sessionSalt));
    expectVector(packet, { ...MASTER, mki: Buffer.alloc(0) }, session);
  });

  test("RFC 3711 §B.3", () => {
    const { masterKey, masterSalt, label0, label2 } = vectors.rfc3711B3;
    const master = { key: hex(masterKey), salt: hex(masterSalt) };
    expect(deriveSessionBytes(master, 0)).toEqual(hex(label0));
    expect(deriveSessionBytes(master, 2).subarray(0, 14)).toEqual(hex(label2));
  });

  test.each(vectors.libsrtp.cases)("libsrtp: $name", ({ masterKey, masterSalt, mki, packets }) => {
    for (const packet of packets)
      expectVector(packet, { key: hex(masterKey), salt: hex(masterSalt), mki: hex(mki) });
  });

  test.each(vectors.mcKeyDerivationComputed.cases)("derives a $use with CS-ID $csId", (row) => {
    const traffic = { key: hex(row.tgk), keyId: parseKeyId(row.csbId), rand: hex(row.rand), csId: row.csId };
    expect(deriveMaster(traffic)).toEqual({
      key: hex(row.masterKey),
      salt: hex(row.masterSalt),
      mki: hex(row.csbId),
    });
  });
});

describe("keys", () => {
  test.each(KEY_PURPOSES)("a random ID keeps the tag of a %s", (purpose) => {
    expect(purposeOfKeyId(randomKeyId(purpose))).toBe(purpose);
  });

  test.each([
    { key: Buffer.alloc(15) },
    { rand: Buffer.alloc(15) },
    { rand: Buffer.alloc(256) },
    { csId: 256 },
    { csId: 1.5 },
    { keyId: -1 },
  ])("refuses to derive from bad value %#", (change) => {
    expect(() => deriveMaster({ ...CSK, ...change })).toThrow(
      expect.objectContaining({ reason: "KEY_INVALID" }),
    );
  });
});

describe("an SRTCP receiver", () => {
  const at = (index: number) => new SrtcpCipher(MASTER).protect(RTCP, index);

  test("takes packets out of order, each once", () => {
    const receiver = new SrtcpReceiver([MASTER]);
    const results = [5, 3, 5, 4, 3].map((index) => receiver.unprotect(at(index)));
    expect(results).toEqual([RTCP, RTCP, "replayed", RTCP, "replayed"]);
  });

  test("follows an SSRC's owner and its relay at once", () => {
    const receiver = new SrtcpReceiver([MASTER]);
    const results = [SRTCP_HIGH_INDEX, 0, SRTCP_HIGH_INDEX + 1, 1, 0].map((index) =>
      receiver.unprotect(at(index)),
    );
    expect(results).toEqual([RTCP, RTCP, RTCP, RTCP, "replayed"]);
  });

  test("keeps its windows when a key comes again, and drops them when told", () => {
    const receiver = new SrtcpReceiver([MASTER]);
    receiver.unprotect(at(1));
    receiver.addKey(deriveMaster(CSK));
    expect(receiver.unprotect(at(1))).toBe("replayed");
    receiver.forget(0x0a0b0c0d);
    expect(receiver.unprotect(at(1))).toEqual(RTCP);
    receiver.removeKey(CSK.keyId);
    expect(receiver.unprotect(at(2))).toBe("unknown_key");
  });

  test("refuses every flipped bit, and its window does not move", () => {
    const receiver = new SrtcpReceiver([MASTER]);
    for (let bit = 0; bit < at(7).length * 8; bit++) {
      const packet = at(7);
      packet.writeUInt8(packet.readUInt8(bit >> 3) ^ (1 << (bit & 7)), bit >> 3);
      expect(receiver.unprotect(packet)).toBeTypeOf("string");
    }
    expect(receiver.unprotect(at(7))).toEqual(RTCP);
  });

  test("refuses arbitrary bytes, also under a known MKI", () => {
    const [control, media] = [new SrtcpReceiver([MASTER]), new GroupMediaReceiver([GMK])];
    fc.assert(
      fc.property(
        fc.integer({ min: 0x80, max: 0xbf }),
        fc.uint8Array({ maxLength: 90, size: "max" }),
        (first, rest) => {
          const bytes = Buffer.of(first, ...rest);
          expect(control.unprotect(bytes)).toBeTypeOf("string");
          expect(control.unprotect(Buffer.concat([bytes, MASTER.mki]))).toBeTypeOf("string");
          expect(media.unprotect(Buffer.concat([bytes, hex("00112233 01234567 00000000")]))).toBeTypeOf(
            "string",
          );
        },
      ),
    );
  });

  test("opens whatever a sender protects", () => {
    const [sender, receiver] = [new SrtcpSender(MASTER), new SrtcpReceiver([MASTER])];
    fc.assert(
      fc.property(fc.uint8Array({ minLength: 7, maxLength: 200 }), (rest) => {
        const packet = Buffer.of(0x80, ...rest);
        expect(receiver.unprotect(sender.protect(packet))).toEqual(packet);
      }),
    );
  });
});

test("an SRTCP sender stops at the last index instead of wrapping", () => {
  const sender = new SrtcpSender(MASTER, 2 ** 31 - 1);
  expect(sender.protect(RTCP).subarray(-8, -4)).toEqual(hex("ffffffff"));
  expect(() => sender.protect(RTCP)).toThrow(expect.objectContaining({ reason: "SRTCP_INDEX_EXHAUSTED" }));
});

describe("replay windows", () => {
  test("agree with a list of everything seen", () => {
    const steps = fc.array(
      fc.oneof(fc.integer({ min: -3, max: 3 }), fc.constantFrom(-1024, -1023, 1023, 1024, 700)),
      {
        size: "medium",
      },
    );
    fc.assert(
      fc.property(steps, (moves) => {
        const [window, seen] = [new ReplayWindow(1024), new Set<number>()];
        let index = 2 ** 40;
        for (const move of moves) {
          index += move;
          const fresh = !seen.has(index) && Math.max(...seen) - index < 1024;
          expect(window.isFresh(index)).toBe(fresh);
          if (!fresh) continue;
          window.accept(index);
          seen.add(index);
        }
      }),
    );
  });

  test("forget the longest silent stream when full", () => {
    const windows = new ReplayWindows({ capacity: 2, windowSize: 64 });
    for (const [index, stream] of [1, 2, 1, 3].entries()) windows.accept(stream, index);
    expect([windows.isFresh(1, 0), windows.isFresh(2, 1), windows.isFresh(3, 3)]).toEqual([
      false,
      true,
      false,
    ]);
  });
});

describe("group media", () => {
  const user = "sip:alice@example.org";

  test("carries GMK-ID, GUK-ID and the rollover counter, so a late joiner opens it", () => {
    const sender = new GroupMediaSender(GMK, user);
    const sequences = [65530, 65535, 0, 1];
    const sent = sequences.map((sequence) => sender.protect(rtp(sequence)));
    const { mki } = deriveGroupMaster(GMK, deriveGukId(GMK, user));
    expect(sent.map((packet) => packet.subarray(-12))).toEqual(
      [0, 0, 1, 1].map((roc) => Buffer.of(...mki, 0, 0, 0, roc)),
    );
    const late = new GroupMediaReceiver([GMK]);
    expect(sent.toReversed().map((packet) => late.unprotect(packet))).toEqual(
      sequences.toReversed().map(rtp),
    );
    expect(sent.map((packet) => late.unprotect(packet))).toEqual(Array(4).fill("replayed"));
  });

  test("refuses a changed rollover counter", () => {
    const packet = new GroupMediaSender(GMK, user).protect(rtp(1));
    packet.writeUInt8(1, packet.length - 1);
    expect(new GroupMediaReceiver([GMK]).unprotect(packet)).toBe("unauthenticated");
  });

  test("never uses an IV twice, even for a repeated sequence number", () => {
    const sender = new GroupMediaSender(GMK, user);
    expect(sender.protect(rtp(9))).not.toEqual(sender.protect(rtp(9)));
  });
});
