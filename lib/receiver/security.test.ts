import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  announcement,
  control,
  FEC,
  FEC_SUBCHANNEL,
  FecSender,
  GROUP,
  Handset,
  map,
  OTHER_GROUP,
  PORT,
  range,
  rtp,
  SUBCHANNEL,
  TMGI,
  unmap,
} from "../../test/receiver/fixture.js";
import { Kms } from "../../tools/lab/kms/index.js";
import { buildKeyMessage } from "../protocol/mikey/index.js";
import { encodeSubchannelControl } from "../protocol/rtcp/index.js";
import {
  deriveMaster,
  GroupMediaSender,
  generateTrafficKey,
  type KeyPurpose,
  SrtcpSender,
} from "../protocol/srtp/index.js";
import { MbmsError, parseKeysFile, type ReceiverKey } from "./index.js";

function newKey(type: KeyPurpose, groups?: string[], firstIndex = 2 ** 30) {
  const key: ReceiverKey = { type, groups, ...generateTrafficKey(type, "mcvideo") };
  const sender = new SrtcpSender(deriveMaster(key), firstIndex);
  return { ...key, protect: (packet: Buffer) => sender.protect(packet) };
}

/** Mapped on a secure bearer. */
function secureHandset(...more: ReceiverKey[]) {
  const mscck = newKey("mscck");
  const handset = Handset.listening(undefined, announcement({}, Buffer.of(1)));
  for (const key of [mscck, ...more]) handset.receiver.keys.add(key);
  handset.hear(PORT.general, mscck.protect(map()));
  expect(handset.take()).toContain(`mapped ${GROUP}`);
  return { handset, mscck, dropped: handset.receiver.stats.dropped };
}

const tampered = (packet: Buffer) => Buffer.from(packet.map((octet, i) => (i === 14 ? octet ^ 1 : octet)));

describe("SRTCP", () => {
  test.each(["musik", "mkfc"] as const)(
    "control under a %s passes; clear, tampered and replayed packets are counted",
    (type) => {
      const key = newKey(type);
      const { handset, dropped } = secureHandset(key);
      const taken = key.protect(control("taken"));
      handset.hear(
        PORT.control,
        control("idle"),
        unmap(),
        tampered(taken),
        taken,
        key.protect(control("idle")),
        taken,
      );
      handset.hear(PORT.general, map({ groupId: OTHER_GROUP }));
      expect(handset.events[0]).toMatchObject({ packet: control("taken") });
      expect(handset.take()).toEqual([`taken ${GROUP}`, `idle ${GROUP}`]);
      expect(dropped).toMatchObject({ unknown_key: 3, unauthenticated: 1, replayed: 1 });
    },
  );

  test("a key is good only for its own purpose and groups", () => {
    const [musik, foreign, csk] = [newKey("musik"), newKey("musik", [OTHER_GROUP]), newKey("csk")];
    const { handset, mscck, dropped } = secureHandset(musik, foreign, csk);
    handset.hear(
      PORT.control,
      musik.protect(unmap()),
      ...[mscck, foreign, csk].map((key) => key.protect(control("taken"))),
    );
    handset.unicast("control", musik.protect(control("taken")));
    expect([handset.take(), dropped.wrong_key]).toEqual([[], 5]);
  });

  test("another group's control on a shared port is no fault", () => {
    const { handset, dropped } = secureHandset();
    handset.hear(PORT.control, newKey("musik").protect(control("taken", { ssrc: 99 })));
    expect(dropped).toMatchObject({ unmapped: 1, unknown_key: 0 });
  });

  test("a Bearer Announcement cannot smuggle a clear Map", () => {
    const { handset } = secureHandset();
    const lure = encodeSubchannelControl({ kind: "bearerAnnouncement", service: "mcvideo", tmgis: [TMGI] });
    handset.hear(PORT.general, Buffer.concat([lure, map({ groupId: OTHER_GROUP })]));
    expect(handset.take()).toEqual(["listening bearer"]);
  });

  test("a new mapping takes lower indexes for its control SSRC, but not an old Unmap", () => {
    const musik = newKey("musik");
    const { handset, mscck, dropped } = secureHandset(musik);
    const ended = mscck.protect(unmap());
    handset.hear(
      PORT.control,
      new SrtcpSender(deriveMaster(musik), 2 ** 30 + 100_000).protect(control("idle")),
      ended,
    );
    handset.hear(PORT.general, mscck.protect(map({ subchannel: SUBCHANNEL })));
    handset.take();
    handset.hear(PORT.control, ended, musik.protect(control("taken")));
    expect([handset.take(), dropped.replayed]).toEqual([[`taken ${GROUP}`], 1]);
  });

  test("a leg with a CSK takes nothing in clear, even after the key is removed", () => {
    const csk = newKey("csk");
    const { handset, dropped } = secureHandset(csk);
    const taken = csk.protect(control("taken"));
    handset.unicast("control", control("idle"), taken);
    handset.receiver.keys.add(csk);
    handset.unicast("control", taken);
    handset.receiver.keys.remove(csk.keyId);
    handset.unicast("control", control("idle"), csk.protect(control("idle")));
    expect(handset.take()).toEqual([`taken ${GROUP}`]);
    expect(dropped).toMatchObject({ unknown_key: 3, replayed: 1 });
  });
});

describe("SRTP", () => {
  test("a handset that joins after the wrap repairs, then decrypts", () => {
    const gmk = newKey("gmk");
    const alice = new GroupMediaSender(gmk, "sip:alice@example.org");
    const wire = range(40).map((n) => alice.protect(rtp(n)));
    const handset = Handset.listening(map({ subchannel: FEC_SUBCHANNEL }), announcement({ fec: FEC }));
    handset.receiver.keys.add(gmk);
    let sent = 0;
    const sender = new FecSender(({ port }, datagram) => sent++ === 3 || handset.hear(port, datagram));
    for (const packet of wire.slice(20)) sender.send("video", packet, 0);
    sender.flush();
    expect(handset.events.map((event) => event.kind === "rtp" && event.packet)).toEqual(
      range(20, 20).map((n) => rtp(n)),
    );
  });

  test("a tampered or clear packet does not take the place of the real one", () => {
    const gmk = newKey("gmk");
    const { handset, dropped } = secureHandset(gmk);
    const real = new GroupMediaSender(gmk, "sip:alice@example.org").protect(rtp(0));
    handset.hear(PORT.video, tampered(real), rtp(0), real);
    handset.unicast("video", real);
    handset.wait(100);
    expect(handset.events).toMatchObject([{ packet: rtp(0) }]);
    expect(dropped).toMatchObject({ unauthenticated: 1, unknown_key: 1, duplicate: 1 });
  });
});

test("keys come from an announcement and a download, only as the server signed them", () => {
  const [server, bob] = ["sip:mbms@example.org", "sip:bob@example.org"];
  const kms = new Kms();
  const { community } = kms;
  const deliver = (key: ReceiverKey, from = server) =>
    buildKeyMessage({ community, signer: kms.provision(from), recipient: bob, key, timeMs: Date.now() });
  const [mscck, musik] = [newKey("mscck"), newKey("musik")];
  const handset = new Handset({ identity: { community, keys: [kms.provision(bob)], sender: server } });

  expect(() => handset.receiver.announce(announcement({}, deliver(mscck, "sip:eve@example.org")), 0)).toThrow(
    MbmsError,
  );
  expect(() => handset.receiver.announce(announcement({}, deliver(musik)), 0)).toThrow(/holds a musik/);
  expect(handset.take()).toEqual([]);

  handset.receiver.announce(announcement({}, deliver(mscck)), 0);
  handset.receiver.download({
    kind: "keyDownload",
    scope: "explicit",
    groups: [GROUP],
    keyMessage: deliver(musik),
  });
  handset.hear(PORT.general, mscck.protect(map()));
  handset.hear(PORT.control, musik.protect(control("taken")));
  expect(handset.take().at(-1)).toBe(`taken ${GROUP}`);
});

describe("keys.json", () => {
  const secret = "00112233445566778899aabbccddeeff";
  const row = { type: "MuSiK", keyId: "6000002A", key: secret, rand: "0x0102", csId: 9, note: "ignored" };

  test("is read in either case", () => {
    expect(parseKeysFile(`\uFEFF${JSON.stringify([row])}`)).toEqual([
      { type: "musik", keyId: 0x6000002a, key: Buffer.from(secret, "hex"), rand: Buffer.of(1, 2), csId: 9 },
    ]);
  });

  test.each([
    [`[{"key": ${secret}}]`, /^the keys file is not valid JSON \(no comments or trailing commas\)$/],
    [JSON.stringify([row, { ...row, key: `${secret}0` }]), /entry 2, key: want 16 octets in hex$/],
    [JSON.stringify([{ ...row, type: secret }]), /^(?!.*00112233).*entry 1, type/],
    [JSON.stringify(row), /not a list of keys/],
  ])("names its fault without quoting a key (%#)", (text, message) => {
    expect(() => parseKeysFile(text)).toThrow(message);
  });

  test("with any value in a field either parses or raises MbmsError", () => {
    fc.assert(
      fc.property(fc.constantFrom(...Object.keys(row)), fc.jsonValue(), (field, value) => {
        try {
          expect(parseKeysFile(JSON.stringify([{ ...row, [field]: value }]))).toHaveLength(1);
        } catch (error) {
          expect(error).toBeInstanceOf(MbmsError);
        }
      }),
    );
  });
});
