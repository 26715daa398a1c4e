import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  announcement,
  CONTROL_SSRC,
  control,
  FEC,
  FEC_SUBCHANNEL,
  GENERAL_SSRC,
  GROUP,
  Handset,
  map,
  OTHER_GROUP,
  PORT,
  paging,
  range,
  rtp,
  SUBCHANNEL,
  TMGI,
  unmap,
} from "../../test/receiver/fixture.js";
import { encodeGroupDataNotify, encodeSubchannelControl } from "../protocol/rtcp/index.js";
import { parseTmgi, Receiver } from "./index.js";

const JOINS = ["join 41000", "join 41002", "join 40102"];
const LEAVES = ["leave 41000", "leave 41002", "leave 40102", `drained ${GROUP}`];
const MAPPED = [`mapped ${GROUP}`, `listening ${GROUP}`];
const SECOND = { ...SUBCHANNEL, controlSsrc: 0x3333, video: { line: 1, port: 42000 }, audio: undefined };

describe("Map and Unmap", () => {
  test("joins before it reports, and a repeat draws nothing", () => {
    const handset = new Handset();
    handset.receiver.announce(announcement(), 0);
    handset.receiver.announce(announcement(), 0);
    expect(handset.take()).toEqual(["join 40100", "listening bearer"]);
    handset.hear(PORT.video, rtp(0));
    handset.hear(PORT.general, map(), map());
    expect(handset.take()).toEqual([...JOINS, ...MAPPED]);
    expect(handset.receiver.stats.dropped.unmapped).toBe(1);
  });

  test("after Unmap it takes late media for a moment, then leaves", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.control, unmap(), unmap());
    handset.wait(1000);
    handset.hear(PORT.video, rtp(0));
    handset.wait(1000);
    handset.hear(PORT.video, rtp(1));
    expect(handset.take()).toEqual([`unmapped ${GROUP}`, `rtp ${GROUP}`, ...LEAVES]);
    expect(handset.receiver.deadlineMs).toBe(Infinity);
  });

  test("a new conversation on the same subchannel is reported again, without leaving it", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.control, unmap());
    handset.hear(PORT.general, map());
    handset.wait(5000);
    expect(handset.take()).toEqual([`unmapped ${GROUP}`, ...MAPPED]);
  });

  test("paging is passed on once, and a Map that follows it brings no report", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.control, paging(), paging());
    handset.hear(PORT.general, map());
    handset.wait(3000);
    expect(handset.take()).toEqual([`paging ${GROUP}`, `unmapped ${GROUP}`, ...LEAVES]);
  });

  test("paging for a new call comes on the general purpose subchannel", () => {
    const handset = Handset.listening();
    handset.hear(PORT.general, paging(), paging());
    expect(handset.take()).toEqual([`paging ${GROUP}`]);
  });

  test("media keeps a mapping without Maps; silence ends it and asks for unicast", () => {
    const handset = Handset.listening(map());
    for (const n of range(5)) {
      handset.wait(9000);
      handset.hear(PORT.video, rtp(n));
    }
    expect(handset.take()).toEqual(Array(5).fill(`rtp ${GROUP}`));
    handset.wait(10_000);
    expect(handset.take()).toEqual([`not-listening ${GROUP}`, `unmapped ${GROUP}`, ...LEAVES]);
  });

  test("a subchannel that passes to another group is left at once, even if every Unmap was lost", () => {
    const handset = Handset.listening(map(), announcement(), { groups: ["SIP:fire@EXAMPLE.org"] });
    handset.hear(PORT.general, map({ groupId: OTHER_GROUP }));
    handset.hear(PORT.video, rtp(0));
    expect(handset.take()).toEqual([
      "unmapped SIP:fire@EXAMPLE.org",
      ...LEAVES.slice(0, 3),
      "drained SIP:fire@EXAMPLE.org",
    ]);
  });

  test("groups that share a control port are told apart by SSRC, and their Unmaps by name", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.general, map({ groupId: OTHER_GROUP, subchannel: SECOND }));
    expect(handset.take()).toEqual(["join 42000", `mapped ${OTHER_GROUP}`, `listening ${OTHER_GROUP}`]);
    handset.hear(
      PORT.control,
      control("taken", { ssrc: 0x3333 }),
      control("idle"),
      control("end", { ssrc: 9 }),
      unmap(OTHER_GROUP),
    );
    handset.wait(3000);
    expect(handset.take()).toEqual([
      `taken ${OTHER_GROUP}`,
      `idle ${GROUP}`,
      `unmapped ${OTHER_GROUP}`,
      "leave 42000",
      `drained ${OTHER_GROUP}`,
    ]);
  });

  test.each([
    {
      name: "the published layout",
      service: "mcvideo",
      media: PORT.video,
      port: PORT.control,
      lines: SUBCHANNEL,
    },
    {
      name: "control on the video port",
      service: "mcvideo",
      media: PORT.video,
      port: PORT.video,
      lines: { ...SUBCHANNEL, control: undefined },
    },
    {
      name: "MCPTT",
      service: "mcptt",
      media: PORT.audio,
      port: PORT.control,
      lines: { ...SUBCHANNEL, video: undefined },
    },
  ] as const)("follows $name", ({ service, media, port, lines }) => {
    const handset = Handset.listening(
      map({ service, tmgi: undefined, subchannel: { ...lines, controlSsrc: undefined } }),
    );
    handset.hear(port, control("taken", { service, ssrc: GENERAL_SSRC }));
    handset.hear(media, rtp(0));
    handset.hear(
      port,
      encodeSubchannelControl({ kind: "unmap", service, ssrc: GENERAL_SSRC, groupId: GROUP }),
    );
    expect(handset.take()).toEqual([`taken ${GROUP}`, `rtp ${GROUP}`, `unmapped ${GROUP}`]);
  });

  test("a Map onto another bearer is followed only while that one is announced and heard", () => {
    const tmgi = parseTmgi("00000200f110");
    const handset = Handset.listening(map({ tmgi }));
    handset.receiver.setCoverage(tmgi, false, 0);
    handset.receiver.announce(
      announcement({ bearers: [{ tmgi, serviceAreas: [1], reportSuspension: false }] }),
      0,
    );
    handset.hear(PORT.general, map({ tmgi }));
    expect(handset.take()).toEqual([]);
    handset.receiver.setCoverage(tmgi, true, 0);
    handset.hear(PORT.general, map({ tmgi }));
    expect(handset.events.map((event) => "tmgi" in event && event.tmgi)).toEqual(Array(6).fill(tmgi));
    handset.take();
    handset.receiver.cancel(TMGI, 0);
    expect(handset.take()).toEqual([
      "not-listening bearer",
      `not-listening ${GROUP}`,
      `unmapped ${GROUP}`,
      "leave 40100",
    ]);
  });

  test("a Map with FEC that was not declared leaves the call on unicast, until it is", () => {
    const handset = Handset.listening(map({ subchannel: FEC_SUBCHANNEL }));
    expect(handset.receiver.stats.dropped.fec_undeclared).toBe(2);
    expect(() => handset.receiver.announce(announcement({ fec: { ...FEC, symbolSize: 0 } }), 0)).toThrow(
      /symbol size/,
    );
    expect(handset.take()).toEqual([]);
    handset.receiver.announce(announcement({ fec: FEC }), 0);
    handset.hear(PORT.general, map({ subchannel: FEC_SUBCHANNEL }));
    expect(handset.take()).toContain("join 41004");
  });

  test("leaving a group's call reports it and leaves its subchannel", () => {
    const handset = Handset.listening(map(), announcement(), { groups: [GROUP] });
    handset.receiver.setGroups([OTHER_GROUP], 0);
    handset.hear(PORT.general, map());
    expect(handset.take()).toEqual([`not-listening ${GROUP}`, `unmapped ${GROUP}`, ...LEAVES]);
  });

  test("a Bearer Announcement is answered, at most once a second", () => {
    const handset = Handset.listening();
    const message = encodeSubchannelControl({
      kind: "bearerAnnouncement",
      service: "mcvideo",
      tmgis: [TMGI],
      monitoring: true,
    });
    handset.hear(PORT.general, message, message);
    expect(handset.take()).toEqual(["listening bearer"]);
  });

  test("a handler may call the receiver, and sees events in order", () => {
    const kinds: string[] = [];
    const receiver: Receiver = new Receiver({
      onEvent({ kind }) {
        if (kind === "join") receiver.cancel(TMGI, 0);
        kinds.push(kind);
      },
    });
    receiver.announce(announcement(), 0);
    expect(kinds).toEqual(["join", "report", "report", "leave"]);
  });

  test("a flood of Maps is bounded, and every join has its leave", () => {
    const handset = Handset.listening();
    for (const n of range(400)) {
      handset.hear(
        PORT.general,
        map({
          groupId: `sip:${n}@example.org`,
          subchannel: { ...SECOND, video: { line: 1, port: 1000 + n } },
        }),
      );
    }
    handset.wait(20_000);
    const events = handset.take();
    const count = (kind: string) => events.filter((event) => event.startsWith(kind)).length;
    expect([count("mapped"), count("join"), count("leave")]).toEqual([128, 129, 129]);
    expect(handset.receiver.stats.dropped.over_limit).toBe(272);
  });
});

describe("control is passed on once", () => {
  // Each step is a message (T, E or I) on the bearer in upper case, by unicast in lower case; a dot is two seconds.
  test.each([
    ["repeats", "TT.T.T.T.T.T.TII", "ti"],
    ["both routes", "tTeEiI", "tei"],
    ["a bearer that lags", "teiTTEII", "tei"],
    ["unicast that lags", "TEItei", "tei"],
    ["the same transmitter again", "TITI", "titi"],
    ["the same again on both routes", "titiTITI", "titi"],
    ["the same again after time off the bearer", "Ti.T", "tit"],
    ["the same again in a later conversation", "t......t", "tt"],
  ])("with %s", (_, steps, want) => {
    const types = { t: "taken", e: "end", i: "idle" } as const;
    const handset = Handset.listening(map());
    for (const step of steps) {
      const type = types[step.toLowerCase() as keyof typeof types];
      if (step === ".") handset.wait(2000);
      else if (step < "a") handset.hear(PORT.control, control(type));
      else handset.unicast("control", control(type, { ssrc: 5 }));
      handset.hear(PORT.general, map());
    }
    expect(
      handset
        .take()
        .map((event) => event[0])
        .join(""),
    ).toBe(want);
  });

  test("a unicast copy still gets its ack, and messages for one member always pass", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.control, control("taken"));
    handset.unicast(
      "control",
      control("taken", { ackRequested: true }),
      control("granted"),
      control("granted"),
    );
    expect(handset.take()).toEqual([
      `taken ${GROUP}`,
      `ackRequested ${GROUP}`,
      `other ${GROUP}`,
      `other ${GROUP}`,
    ]);
  });

  test("a change of group data is reported once, whether it comes by broadcast or NOTIFY", () => {
    const handset = Handset.listening();
    const notify = (status?: "emergency" | "imminent-peril") =>
      encodeGroupDataNotify({ kind: "groupData", ssrc: GENERAL_SSRC, groupId: GROUP, status });
    handset.hear(PORT.general, notify("emergency"), notify("emergency"));
    handset.receiver.fromNotify({ group: GROUP, status: "in-peril" });
    handset.hear(PORT.general, notify("imminent-peril"), notify("emergency"), notify());
    expect(handset.events.map((event) => event.kind === "groupData" && event.status)).toEqual([
      "emergency",
      "imminent-peril",
      "emergency",
      undefined,
    ]);
  });
});

test("damaged and arbitrary datagrams never throw, and leave nothing waiting for ever", () => {
  const samples = [
    map({ subchannel: FEC_SUBCHANNEL }),
    unmap(),
    paging(),
    control("taken", { ssrc: CONTROL_SSRC }),
    rtp(1),
    Buffer.alloc(70),
  ];
  const damaged = fc.tuple(fc.constantFrom(...samples), fc.nat(), fc.nat(255)).map(([sample, at, value]) => {
    const bytes = Buffer.from(sample);
    bytes[at % Math.min(bytes.length, 90)] = value;
    return bytes;
  });
  const step = fc.tuple(
    fc.constantFrom(0, 1, ...Object.values(PORT)),
    fc.oneof(
      damaged,
      damaged,
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    ),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 60, size: "max" }), fc.boolean(), (steps, secure) => {
      const handset = Handset.listening(samples[0], announcement({ fec: FEC }), { secure });
      for (const [port, bytes] of steps) {
        if (port < 2) handset.unicast(port === 0 ? "video" : "control", bytes);
        else handset.hear(port, bytes);
        handset.wait(50);
      }
      handset.wait(30_000);
      expect(handset.receiver.deadlineMs).toBe(Infinity);
    }),
    { numRuns: 200 },
  );
});
