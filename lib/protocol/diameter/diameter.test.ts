import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { MbmsError } from "../errors.js";
import { ADDRESS, type AvpFormat } from "./avp.js";
import { formatFecRequest, parseFecRequest } from "./fec-request.js";
import * as diameter from "./index.js";
import { DURATION_S, SERVICE_AREAS, TMGI } from "./mb2-values.js";

const hex = (text: string) => Buffer.from(text.replace(/#.*|\s/g, ""), "hex");
const failure = (reason: string) => expect.objectContaining({ reason });
const origin = { host: "a", realm: "r" };
const header = { request: true, error: false, retransmitted: false, hopByHopId: 1, endToEndId: 2 };
const envelope = { sessionId: "s", origin, destinationRealm: "r", features: 1 };
const overTheWire = (message: diameter.DiameterMessage) =>
  diameter.decodeDiameterMessage(diameter.encodeDiameterMessage(message));

// Laid out by hand from RFC 6733 §3 and §4, and TS 29.468 §6.4 and §6.6.
const REFRESH = hex(`
  01 0000d4  c0 800036  01000077  00000001  00000002   # GAR, request and proxiable, MB2-C
  00000107 40 000009 73000000                          # Session-Id
  00000102 40 00000c 01000077                          # Auth-Application-Id
  00000115 40 00000c 00000001                          # Auth-Session-State
  00000108 40 000009 61000000                          # Origin-Host
  00000128 40 000009 72000000                          # Origin-Realm
  0000011b 40 000009 72000000                          # Destination-Realm
  00000274 80 000038 000028af                          # Supported-Features
    0000010a 40 00000c 000028af
    00000275 80 000010 000028af 00000001
    00000276 80 000010 000028af 00000001
  00000db5 c0 000030 000028af                          # TMGI-Allocation-Request
    00000dbc c0 000010 000028af 00000000               #   TMGI-Number
    00000384 c0 000012 000028af 12345600f110 0000      #   TMGI, padded
  000003a4 80 000010 000028af 00000007                 # Restart-Counter
`);

test("a refresh of a TMGI is laid out as the texts say", () => {
  const request = { ...envelope, restartCounter: 7, allocation: { count: 0, refresh: ["12345600f110"] } };
  expect(diameter.encodeDiameterMessage({ ...diameter.encodeGcsActionRequest(request), ...header })).toEqual(
    REFRESH,
  );
  expect(diameter.decodeGcsActionRequest(diameter.decodeDiameterMessage(REFRESH))).toMatchObject(request);
});

test("the deallocation that would free every TMGI cannot be written", () => {
  expect(() => diameter.encodeGcsActionRequest({ ...envelope, deallocation: [] })).toThrow(
    failure("DEALLOCATION_INVALID"),
  );
});

test.each<[string, AvpFormat<unknown>, unknown, string]>([
  ["two service areas", SERVICE_AREAS, [1, 515], "01 0001 0203"],
  ["an hour", DURATION_S, 3600, "070800"],
  ["25 hours", DURATION_S, 90_000, "070801"],
  ["19 days", DURATION_S, 19 * 86_400, "a8c012"],
  ["no end", DURATION_S, Infinity, "000000"],
  ["an IPv4 address", ADDRESS, "127.0.0.1", "0001 7f000001"],
  ["an IPv6 address", ADDRESS, "2001:db8::1", "0002 20010db8000000000000000000000001"],
])("codes %s", (_, format, value, wire) => {
  expect(format.encode(value)).toEqual(hex(wire));
  expect(format.decode(hex(wire))).toEqual(value);
});

test.each<[string, AvpFormat<unknown>, string]>([
  ["a TMGI without its PLMN", TMGI, "123456"],
  ["fewer service areas than counted", SERVICE_AREAS, "01 0001"],
  ["an address of the wrong length for its family", ADDRESS, "0002 7f000001"],
])("rejects %s", (_, format, wire) => {
  expect(() => format.decode(hex(wire))).toThrow(failure("DIAMETER_MALFORMED"));
});

describe("a stream", () => {
  test("is cut into the same messages wherever TCP splits it", () => {
    const stream = Buffer.concat([REFRESH, REFRESH]);
    for (let cut = 0; cut <= stream.length; cut++) {
      const first = diameter.splitDiameterStream(stream.subarray(0, cut));
      const second = diameter.splitDiameterStream(Buffer.concat([first.rest, stream.subarray(cut)]));
      expect([...first.messages, ...second.messages].map(({ length }) => length)).toEqual([212, 212]);
    }
  });

  test.each([
    ["a TLS record", "16030100", "DIAMETER_MALFORMED"],
    ["a length below the header's", "01000010", "DIAMETER_MALFORMED"],
    ["a message of 16 MB", "01fffffc", "DIAMETER_TOO_LARGE"],
  ])("is refused at %s", (_, wire, reason) => {
    expect(() => diameter.splitDiameterStream(hex(wire))).toThrow(failure(reason));
  });
});

describe("results", () => {
  const { ALLOCATION_RESULT, BEARER_RESULT, DEALLOCATION_RESULT, FEC_RESULT, describeFailure } = diameter;

  test.each([ALLOCATION_RESULT, DEALLOCATION_RESULT, BEARER_RESULT, FEC_RESULT])(
    "each failure has words of its own",
    (mask) => {
      const bits = Object.entries(mask).filter(([name]) => name !== "success" && name !== "inProgress");
      const words = bits.map(([, bit]) => describeFailure(mask, bit));
      expect(new Set(words.filter((each) => each && !each.includes("we do not know"))).size).toBe(
        bits.length,
      );
    },
  );

  test.each([
    [undefined, undefined],
    [0x2001, undefined],
    [0, "no reason was given"],
    [0x0084, "the network has no resources left; the QCI, bit rate or priority is not allowed"],
    [0x80000000, "result bit 31, which we do not know, is set"],
  ])("MBMS-Bearer-Result %s", (result, words) => {
    expect(describeFailure(BEARER_RESULT, result)).toBe(words);
  });
});

test("a request with an unknown AVP is refused only if that is mandatory", () => {
  const request = diameter.decodeDiameterMessage(REFRESH);
  const including = (mandatory: boolean) => ({
    ...request,
    avps: [...request.avps, { code: 9999, vendorId: 0, mandatory, data: Buffer.alloc(0) }],
  });
  expect(diameter.refuseUnknownAvp(including(false), origin)).toBeUndefined();
  expect(
    diameter.readOutcome(diameter.refuseUnknownAvp(including(true), origin)?.avps ?? []).resultCode,
  ).toBe(5001);
});

describe("properties", () => {
  const uint32 = fc.nat(0xffffffff);
  const tmgi = fc.nat(0xffffff).map((id) => `${id.toString(16).padStart(6, "0")}00f110`);
  const tmgis = fc.array(tmgi, { minLength: 1, maxLength: 3 });
  const flowId = fc.nat(0xffff);
  const few = <T>(item: fc.Arbitrary<T>) => fc.array(item, { maxLength: 2 });
  const qos = fc.record({
    qci: uint32,
    maxBitrateBps: uint32,
    guaranteedBitrateBps: uint32,
    priorityLevel: uint32,
    mayPreempt: fc.boolean(),
    preemptible: fc.boolean(),
  });
  const action = fc.constantFrom("start", "stop", "update" as const);
  const serviceAreas = fc.array(fc.nat(0xffff), { minLength: 1, maxLength: 256 });
  const lifetimeS = fc.integer({ min: 1, max: 19 * 86_400 });
  const request = fc.record({
    allocation: fc.record({ count: uint32, refresh: tmgis }),
    deallocation: tmgis,
    bearers: few(
      fc.record({ action, tmgi, flowId, qos, serviceAreas, fecSdp: fc.string({ unit: "grapheme" }) }),
    ),
  });
  const answer = fc.record({
    resultCode: uint32,
    allocation: fc.record({ tmgis, lifetimeS, result: uint32 }),
    deallocations: few(fc.record({ tmgi, result: uint32 })),
    bearers: few(
      fc.record({ tmgi, flowId, lifetimeS, hosts: few(fc.ipV4()), port: uint32, fecResults: few(uint32) }),
    ),
  });
  const notification = fc.record({
    expiredTmgis: tmgis,
    events: few(fc.record({ tmgi, flowId, event: uint32, diagnostic: uint32 })),
  });
  const messages = fc.tuple(request, answer, notification).map(([asked, answered, told]) => {
    const gar = { ...diameter.encodeGcsActionRequest({ ...envelope, ...asked }), ...header };
    const gaa = diameter.encodeGcsActionAnswer(gar, { origin, ...answered });
    const gnr = { ...diameter.encodeGcsNotificationRequest({ ...envelope, ...told }), ...header };
    return { asked, answered, told, gar, gaa, gnr };
  });

  test("every message is read as it was written", () => {
    fc.assert(
      fc.property(messages, ({ asked, answered, told, gar, gaa, gnr }) => {
        expect(diameter.decodeGcsActionRequest(overTheWire(gar))).toMatchObject(asked);
        expect(diameter.decodeGcsActionAnswer(overTheWire(gaa))).toMatchObject(answered);
        expect(diameter.decodeGcsNotificationRequest(overTheWire(gnr))).toMatchObject(told);
      }),
    );
  });

  const onlyMbmsErrors = (read: () => unknown) => {
    try {
      read();
    } catch (error) {
      expect(error).toBeInstanceOf(MbmsError);
    }
  };

  test("damaged messages and arbitrary bytes either decode or raise MbmsError", () => {
    const decoders = [
      diameter.decodeGcsActionRequest,
      diameter.decodeGcsActionAnswer,
      diameter.decodeGcsNotificationRequest,
    ];
    const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
    fc.assert(
      fc.property(messages, damage, fc.uint8Array(), ({ gar, gaa, gnr }, changes, noise) => {
        for (const bytes of [...[gar, gaa, gnr].map(diameter.encodeDiameterMessage), Buffer.from(noise)]) {
          for (const [at, value] of changes) bytes[at % bytes.length] = value;
          for (const decode of decoders) onlyMbmsErrors(() => decode(diameter.decodeDiameterMessage(bytes)));
        }
      }),
    );
  });

  test("the SDP of a FEC request names each flow, is read back, and survives damage", () => {
    const subchannels = ["239.1.1.1", "ff18::1"].map((host) => ({
      host,
      videoPort: 5002,
      audioPort: 5004,
      repairPort: 5008,
    }));
    const fec = {
      symbolSize: 32,
      maxSourceSymbols: 1024,
      minBufferMs: 500,
      redundancyPercent: 30,
      subchannels,
    };
    const sdp = formatFecRequest(fec);
    expect(sdp).toContain("a=FEC-OTI-extension:0 ACAEAA==\r\n");
    expect(sdp).toContain("a=mbms-flowid:1=239.1.1.1/5002, 2=239.1.1.1/5004\r\n");
    expect(parseFecRequest(sdp)).toEqual(fec);
    fc.assert(
      fc.property(fc.nat(sdp.length), fc.nat(20), fc.string(), (at, cut, text) =>
        onlyMbmsErrors(() => parseFecRequest(sdp.slice(0, at) + text + sdp.slice(at + cut))),
      ),
    );
  });
});
