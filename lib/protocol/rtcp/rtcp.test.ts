import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { hex, VECTORS, vector } from "../../../test/wire/vectors.js";
import { parseIp } from "../address.js";
import { MbmsError } from "../errors.js";
import { parseTmgi } from "../tmgi.js";
import {
  broadcastCopy,
  decodeAppPacket,
  decodeControl,
  encodeAck,
  encodeAppPacket,
  encodeGroupDataNotify,
  encodeSubchannelControl,
  encodeTransmissionControl,
  explainControl,
  type GroupDataNotify,
  isTransmissionControl,
  type SubchannelControl,
  type TransmissionDraft,
} from "./index.js";

const ssrc = 0x11223344;
const groupId = "sip:fire-1@example.org";
const alice = "sip:alice@example.org";
const tmgi = parseTmgi("00000100f110");
const longTmgi = parseTmgi("a1b2c3130014");
const address = "233.252.0.10";
const controlSsrc = 0xa1b2c3d4;
const video = { line: 1, port: 41002 };
const allLines = {
  address,
  video,
  audio: { line: 2, port: 41004 },
  control: { line: 3, port: 41000 },
  fec: { line: 4, port: 41006 },
};
const voice = { address, audio: { line: 1, port: 40002 }, control: { line: 2, port: 40000 } };
const mcvideo = { service: "mcvideo", ssrc, groupId } as const;
const mcptt = { service: "mcptt", ssrc, groupId } as const;
const map = { ...mcvideo, kind: "map", tmgi } as const;

const reason = (text: string) => expect.objectContaining({ reason: text });
const transmission = (bytes: Buffer) => {
  const [message] = decodeControl(bytes);
  if (!message || !isTransmissionControl(message)) throw new Error("not transmission control");
  return message;
};
const app = (name: string, subtype: number, fields: [number, string][]) =>
  encodeAppPacket({ name, subtype, ssrc, fields: fields.map(([id, value]) => ({ id, value: hex(value) })) });

describe("subchannel control", () => {
  test.each<[string, SubchannelControl]>([
    ["mcv3-map-published-ipv4-all-lines", { ...map, subchannel: allLines }],
    [
      "mcv3-map-published-ipv4-video-only-short-tmgi",
      { ...map, groupId: "sip:fire-12@example.org", tmgi: { serviceId: 42 }, subchannel: { address, video } },
    ],
    ["mcv3-map-ssrc-ipv4-all-lines", { ...map, subchannel: { ...allLines, controlSsrc } }],
    ["mcv3-map-ssrc-ipv4-video-only", { ...map, subchannel: { address, video, controlSsrc } }],
    [
      "mcv3-map-ssrc-ipv6-all-lines",
      { ...map, tmgi: longTmgi, subchannel: { ...allLines, controlSsrc, address: "ff3e::db8:0:10" } },
    ],
    ["mcv3-unmap-pad0", { ...mcvideo, kind: "unmap" }],
    ["mcv3-unmap-pad1", { ...mcvideo, kind: "unmap", groupId: "sip:fire-1234@example.org" }],
    ["mcv3-unmap-pad3", { ...mcvideo, kind: "unmap", groupId: "sip:fire-12@example.org" }],
    ["mcv3-application-paging", { ...mcvideo, kind: "paging" }],
    ["mcmc-map-ipv4-floor-line", { ...map, ...mcptt, subchannel: voice }],
    [
      "mcmc-map-ipv6-floor-line-3-digit-mnc",
      {
        ...map,
        ...mcptt,
        groupId: "sip:fire-123@example.org",
        tmgi: longTmgi,
        subchannel: { ...voice, address: "ff3e::db8:0:10" },
      },
    ],
    ["mcmc-unmap", { ...mcptt, kind: "unmap", groupId: "sip:fire-1234@example.org" }],
    ["mcmc-application-paging", { ...mcptt, kind: "paging" }],
    [
      "mcmc-bearer-announcement-no-ssrc",
      {
        kind: "bearerAnnouncement",
        service: "mcptt",
        tmgis: [tmgi, parseTmgi("70a88632f451")],
        monitoring: true,
      },
    ],
  ])("reads and writes %s", (name, message) => {
    expect(decodeControl(vector(name))).toEqual([{ ...message, bytes: vector(name) }]);
    expect(encodeSubchannelControl(message)).toEqual(vector(name));
  });

  test("reads early Release 13, a Map without TMGI, and a Bearer Announcement that has an SSRC", () => {
    expect(
      decodeControl(
        app("MCCP", 0, [
          [0, "1000 00009c42 e9fc000a"],
          [3, "613a62"],
        ]),
      ),
    ).toMatchObject([
      { kind: "map", service: "mcptt", groupId: "a:b", tmgi: undefined, subchannel: { audio: voice.audio } },
    ]);
    expect(decodeControl(app("MCV3", 3, [[1, "00002a"]]))).toMatchObject([{ tmgis: [{ serviceId: 42 }] }]);
  });

  test.each([
    ["a port above 65535", "1000 00000000 00010000 e9fc000a"],
    ["an unknown IP version", "1000 20000000 0000a02a e9fc000a"],
    ["a missing port", "1200 00000000 0000a02a e9fc000a"],
    ["the MCPTT layout", "1200 00009c40 00009c42 e9fc000a"],
  ])("rejects a subchannel with %s", (_, value) => {
    expect(() =>
      decodeControl(
        app("MCV3", 0, [
          [2, "613a62"],
          [0, value],
        ]),
      ),
    ).toThrow(reason("RTCP_MALFORMED"));
  });

  test("refuses to write what does not fit", () => {
    const withGroup = (id: string) => () =>
      encodeSubchannelControl({ ...mcvideo, kind: "unmap", groupId: id });
    expect(withGroup("é".repeat(128))).toThrow(reason("RTCP_FIELD_TOO_LARGE"));
    expect(withGroup("")).toThrow(reason("RTCP_INVALID"));
    expect(withGroup("a".repeat(255))()).toHaveLength(272);
    for (const subchannel of [
      { address },
      { address, video: { line: 16, port: 1 } },
      { address, video: { line: 1, port: 65536 } },
    ]) {
      expect(() => encodeSubchannelControl({ ...map, subchannel })).toThrow(reason("RTCP_INVALID"));
    }
  });

  test("every Map survives a round trip in both layouts", () => {
    const line = fc.record({ line: fc.integer({ min: 1, max: 15 }), port: fc.nat(65535) });
    const subchannel = fc.record(
      {
        address: fc.oneof(fc.ipV4(), fc.ipV6()).map(parseIp),
        video: line,
        audio: line,
        control: line,
        fec: line,
        controlSsrc: fc.nat(0xffffffff),
      },
      { requiredKeys: ["address", "video"] },
    );
    fc.assert(
      fc.property(subchannel, fc.string({ minLength: 1, maxLength: 255 }), (subchannel, groupId) => {
        const message = { ...map, groupId, subchannel };
        const bytes = encodeSubchannelControl(message);
        expect(decodeControl(bytes)).toEqual([{ ...message, bytes }]);
      }),
    );
  });
});

describe("Group Dynamic Data Notify", () => {
  const notify = { kind: "groupData", ssrc, groupId } as const;
  test.each<[string, GroupDataNotify]>([
    [
      "mcnc-notify-all-fields",
      {
        ...notify,
        status: "emergency",
        statusChangedBy: alice,
        callOngoing: true,
        broadcastAlias: "sip:all-units@example.org",
        regroupAlias: "sip:merged-7@example.org",
      },
    ],
    ["mcnc-notify-call-ended", { ...notify, callOngoing: false }],
  ])("reads and writes %s", (name, message) => {
    expect(decodeControl(vector(name))).toEqual([{ ...message, bytes: vector(name) }]);
    expect(encodeGroupDataNotify(message)).toEqual(vector(name));
  });

  test("reads the name MCV4, the group as field 20, and a Status with extra octets", () => {
    expect(
      decodeControl(
        app("MCV4", 0, [
          [0, "0001 6162"],
          [20, "613a62"],
        ]),
      ),
    ).toMatchObject([{ kind: "groupData", groupId: "a:b", status: "imminent-peril" }]);
  });
});

describe("transmission and floor control", () => {
  const taken = {
    type: "taken",
    ssrc: 0x55667788,
    ackRequested: true,
    transmitter: alice,
    audioSsrc: 0x0a0a0a01,
    urgency: "normal",
  } as const;
  test.each<[string, TransmissionDraft]>([
    [
      "mcv1-transmission-end-notify-video-ssrc-id23",
      {
        service: "mcvideo",
        type: "end",
        ssrc: controlSsrc,
        transmitter: alice,
        audioSsrc: 0x0a0a0a01,
        videoSsrc: 0x0b0b0b01,
      },
    ],
    [
      "mcpt-floor-request",
      { service: "mcptt", type: "request", ssrc: 0x0a0a0a01, priority: 5, urgency: "normal" },
    ],
    ["mcpt-floor-taken-ack-requested", { ...taken, service: "mcptt", sequence: 42, mayRequest: true }],
    [
      "mcpt-floor-idle",
      { service: "mcptt", type: "idle", ssrc: 0x55667788, sequence: 43, urgency: "normal" },
    ],
  ])("reads and writes %s", (name, draft) => {
    const { mayRequest, ...read } = draft;
    expect(transmission(vector(name))).toMatchObject({ ...read, kind: draft.type });
    expect(encodeTransmissionControl(draft)).toEqual(vector(name));
  });

  test("the broadcast copy differs only in the ack bit and the SSRC, and leaves the original alone", () => {
    const original = vector("mcv1-media-transmission-notification-ack-requested");
    expect(broadcastCopy(original, controlSsrc)).toEqual(
      vector("mcv1-media-transmission-notification-on-mbms"),
    );
    expect(transmission(original)).toMatchObject({ ...taken, kind: "taken" });
  });

  test.each([
    ["mcv1-media-transmission-notification-ack-requested", "mcv2-ack-of-media-transmission-notification"],
    ["mcv1-transmission-end-notify-video-ssrc-id23", "mcv2-ack-of-end-notify"],
    ["mcpt-floor-taken-ack-requested", "mcpt-floor-ack-of-floor-taken"],
  ])("acknowledges %s", (name, ack) => {
    const message = transmission(vector(name));
    expect(encodeAck(message, ssrc)).toEqual(vector(ack));
    expect(transmission(vector(ack))).toMatchObject({
      kind: "other",
      type: "ack",
      source: 1,
      acknowledged: { name: message.name, subtype: message.subtype },
    });
  });

  test("an acknowledgement returns the Track Info", () => {
    const message = transmission(app("MCPT", 0x15, [[11, "0100 00000007"]]));
    expect(encodeAck(message, ssrc)).toEqual(
      hex("8acc0006 11223344 4d435054 0a020001 0c020500 0b060100 00000007"),
    );
  });

  test.each<[string, Buffer, object]>([
    [
      "emergency over imminent peril",
      app("MCV0", 0, [[13, "9800"]]),
      { kind: "request", urgency: "emergency" },
    ],
    ["imminent peril", app("MCPT", 0, [[13, "0c00"]]), { urgency: "imminent-peril" }],
    [
      "the transmitter in User ID, and Video SSRC as 24",
      app("MCV1", 6, [
        [6, "613a62"],
        [24, "000000070000"],
      ]),
      { transmitter: "a:b", videoSsrc: 7 },
    ],
    [
      "no talker from the User ID of Floor Taken",
      app("MCPT", 2, [[6, "613a62"]]),
      { transmitter: undefined },
    ],
    [
      "early Release 13 field IDs",
      app("MCPT", 2, [
        [106, "613a62"],
        [111, "0009"],
      ]),
      { transmitter: "a:b", sequence: 9 },
    ],
    ["an ack bit left in Message Type", app("MCPT", 10, [[12, "1200"]]), { acknowledged: { subtype: 2 } }],
    ["a URI whose length counts its padding", app("MCV1", 6, [[4, "613a62000000"]]), { transmitter: "a:b" }],
    ["a short field as absent", app("MCV1", 15, [[8, "01"]]), { kind: "idle", sequence: undefined }],
  ])("reads %s", (_, bytes, want) => {
    expect(transmission(bytes)).toMatchObject(want);
  });
});

describe("framing", () => {
  test.each(VECTORS)("explains $name", ({ hex: wire, messages }) => {
    expect(explainControl(hex(wire))).toMatchObject(
      messages.map(({ app, message, subtype, ackRequested, ssrc, items }) => ({
        name: app,
        title: message,
        subtype,
        ackRequested,
        ssrc: ssrc ?? undefined,
        fields: items.map(({ id, name, value }) =>
          typeof value === "object" ? { id, name } : { id, name, value },
        ),
      })),
    );
  });

  test("keeps several messages apart, and what it does not know as bytes", () => {
    const parts = [
      hex("80c90001 11223344"),
      vector("mcpt-floor-idle"),
      hex("80cc0003 11223344 41424344 ffffffff"),
      hex("89cc0003 11223344 4d435631 ffffffff"),
      vector("mcmc-unmap"),
    ];
    const messages = decodeControl(Buffer.concat(parts));
    expect(messages.map(({ kind }) => kind)).toEqual(["unknown", "idle", "unknown", "unknown", "unmap"]);
    expect(messages.map(({ bytes }) => bytes)).toEqual(parts);
  });

  test.each([
    ["an unknown field with a two-octet length", "85cc0005 11223344 4d435054 c80002aa bb000000 0802002b"],
    ["padding that is not zero", "85cc0004 11223344 4d435054 6301aaff 0802002b"],
    ["RTCP padding", "a5cc0004 11223344 4d435054 0802002b 77777704"],
    ["zeros after the last field", "85cc0005 11223344 4d435054 0802002b 00000000 00000000"],
  ])("reads past %s", (_, wire) => {
    expect(transmission(hex(wire))).toMatchObject({ kind: "idle", sequence: 43 });
  });

  test.each([
    ["nothing", ""],
    ["version 1", "45cc0002 11223344 4d435054"],
    ["a length beyond the datagram", "85cc0003 11223344 4d435054"],
    ["stray octets at the end", "85cc0002 11223344 4d435054 85"],
    ["an APP packet without a name", "85cc0001 11223344"],
    ["a field beyond its message", "85cc0003 11223344 4d435054 0803002b"],
    ["padding over the header", "a5cc0003 11223344 4d435054 00000008"],
    ["an Unmap without a group", "81cc0002 11223344 4d435633"],
    ["a group that is not UTF-8", "81cc0003 11223344 4d435633 0202c328"],
  ])("rejects %s", (_, wire) => {
    expect(() => decodeControl(hex(wire))).toThrow(reason("RTCP_MALFORMED"));
  });

  test("any fields survive a round trip", () => {
    const field = fc.record({
      id: fc.integer({ min: 1, max: 255 }),
      value: fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes)),
    });
    fc.assert(
      fc.property(fc.nat(31), fc.array(field), (subtype, fields) => {
        const packet = { name: "MCV1", subtype, ssrc, fields };
        expect(decodeAppPacket(encodeAppPacket(packet))).toEqual(packet);
      }),
    );
  });

  test("damaged and arbitrary bytes either decode or raise MbmsError", () => {
    const damaged = fc
      .tuple(
        fc.constantFrom(...VECTORS),
        fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 }),
      )
      .map(([{ hex: wire }, changes]) => {
        const bytes = hex(wire);
        for (const [at, value] of changes) bytes[at % bytes.length] = value;
        return bytes;
      });
    fc.assert(
      fc.property(
        fc.oneof({ weight: 9, arbitrary: damaged }, { weight: 1, arbitrary: fc.uint8Array() }),
        (bytes) => {
          for (const read of [decodeControl, explainControl]) {
            try {
              read(Buffer.from(bytes));
            } catch (error) {
              expect(error).toBeInstanceOf(MbmsError);
            }
          }
        },
      ),
      { numRuns: 3000 },
    );
  });
});
