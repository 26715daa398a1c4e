import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  announcement,
  FEC,
  FEC_SUBCHANNEL,
  FecSender,
  Handset,
  map,
  PLAN,
  PORT,
  paging,
  range,
  rtp,
  TMGI,
  unmap,
} from "../../test/receiver/fixture.js";

const packets = (numbers: number[]) => numbers.map((n) => rtp(n));
const withFec = () => Handset.listening(map({ subchannel: FEC_SUBCHANNEL }), announcement({ fec: FEC }));

describe("order", () => {
  test("packets in order pass at once; others are sorted across the wrap, each once", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.video, ...packets([0, 1, 7, 3, 3, 2, 6, 5, 1, 4]));
    expect(handset.numbers).toEqual(range(8));
    expect(handset.receiver.stats).toMatchObject({ lost: 0, dropped: { duplicate: 2 } });
  });

  test("a gap is given up and counted, and what then comes for it is late", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.video, ...packets([0, 3, 4]));
    handset.wait(99);
    expect(handset.numbers).toEqual([0]);
    handset.wait(1);
    handset.hear(PORT.video, ...packets([1, 5]));
    expect(handset.numbers).toEqual([0, 3, 4, 5]);
    expect(handset.receiver.stats).toMatchObject({ lost: 2, dropped: { late: 1 } });
  });

  test("one transmitter's gap does not hold up another", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.video, rtp(0), rtp(2), rtp(50, { ssrc: 8 }), rtp(51, { ssrc: 8 }));
    expect(handset.numbers).toEqual([0, 50, 51]);
    handset.receiver.flush();
    expect(handset.numbers).toEqual([0, 50, 51, 2]);
  });

  test.each([2, 20_000, 40_000])("a sender that restarts at number %i loses nothing", (first) => {
    const handset = new Handset();
    handset.unicast(
      "video",
      ...packets(range(10)),
      ...range(10, first).map((n) => rtp(n, { timestamp: n + 1 })),
    );
    handset.wait(100);
    expect(handset.numbers).toEqual([...range(10), ...range(10, first)]);
    expect(handset.receiver.stats.lost).toBe(0);
  });

  test("a stray packet from far ahead costs a bounded run", () => {
    const handset = new Handset();
    handset.unicast("video", rtp(0), rtp(2000));
    handset.wait(100);
    handset.unicast("video", ...packets(range(100, 1)));
    expect(handset.numbers).toEqual([0, 2000, ...range(36, 65)]);
  });

  test("what waits behind a gap is copied, and bounded without a clock", () => {
    const handset = new Handset();
    const reused = rtp(2);
    handset.unicast("video", rtp(0), reused);
    reused.fill(0);
    handset.unicast("video", ...range(300, 3).map((n) => rtp(n, { octets: 60_000 })));
    expect(handset.numbers).toEqual([0, ...range(301, 2)]);
  });
});

describe("repair", () => {
  test("the first and last packets of a transmission are rebuilt and delivered in place", () => {
    const handset = withFec();
    let sent = 0;
    const sender = new FecSender(
      ({ port }, datagram) => [0, 1, 19].includes(sent++) || handset.hear(port, datagram),
    );
    for (const n of range(20)) sender.send("video", rtp(n), 0);
    handset.wait(500);
    sender.flush();
    expect(handset.numbers).toEqual(range(20));
    expect(handset.receiver.stats.delivered).toEqual({ broadcast: 17, repair: 3, unicast: 0 });
  });

  test("without loss nothing waits", () => {
    const handset = withFec();
    new FecSender(({ port }, datagram) => handset.hear(port, datagram)).send("audio", rtp(0), 0);
    expect(handset.events).toMatchObject([{ kind: "rtp", media: "audio", packet: rtp(0) }]);
  });

  test("what cannot be repaired is delivered, and the rest counted", () => {
    const handset = withFec();
    let sent = 0;
    const sender = new FecSender(({ port }, datagram) => sent++ % 2 === 1 || handset.hear(port, datagram));
    for (const n of range(61)) sender.send("video", rtp(n), 0);
    sender.flush();
    handset.wait(20_000);
    expect(handset.numbers).toEqual(range(31).map((n) => 2 * n));
    expect(handset.receiver.stats).toMatchObject({ lost: 30, unrepairedBlocks: 1 });
  });
});

describe("switching", () => {
  test("once broadcast has passed a gap too, it is not waited for as long", () => {
    const handset = Handset.listening(map());
    handset.unicast("video", rtp(0), rtp(2));
    handset.wait(500);
    expect(handset.numbers).toEqual([0]);
    handset.hear(PORT.video, rtp(2));
    handset.wait(100);
    expect(handset.numbers).toEqual([0, 2]);
  });

  test("just after a Map, a first packet that went by unicast and was overtaken is not lost", () => {
    const handset = Handset.listening();
    handset.hear(PORT.general, map());
    handset.hear(PORT.video, rtp(1), rtp(2));
    handset.wait(99);
    handset.unicast("video", rtp(0));
    handset.wait(1);
    expect(handset.numbers).toEqual([0, 1, 2]);
  });

  test("a stream whose beginning is still queued for the bearer waits for it", () => {
    const handset = Handset.listening(map());
    handset.hear(PORT.video, rtp(100, { ssrc: 8 }));
    handset.unicast("audio", rtp(2));
    handset.hear(PORT.video, rtp(101, { ssrc: 8 }));
    handset.hear(PORT.audio, rtp(0), rtp(1));
    expect(handset.numbers).toEqual([100, 101, 0, 1, 2]);
  });

  test("onto a bearer and off it again loses nothing, with 5 % loss and broadcast up to a second behind", () => {
    const scenario = fc.record({
      lagTicks: fc.nat(100),
      joinAt: fc.integer({ min: 10, max: 60 }),
      leaveAt: fc.integer({ min: 250, max: 300 }),
      how: fc.constantFrom("paging", "unmap", "coverage"),
      radio: fc.integer({ min: 1, max: 2 ** 31 - 2 }),
    });
    fc.assert(
      fc.property(scenario, ({ lagTicks, joinAt, leaveAt, how, radio }) => {
        const handset = Handset.listening(undefined, announcement({ fec: FEC }));
        let random = radio;
        const sender = new FecSender(({ port }, datagram) => {
          random = (random * 48271) % 2147483647;
          if (random % 20 !== 0) handset.hear(port, datagram);
        });
        // A packet every 10 ms. Blocks span the same number of packets, and unicast stops at the end of one.
        const blockTicks = Math.ceil(PLAN.blockMs / 10);
        const unicastUntil = blockTicks * Math.ceil((joinAt + 1) / blockTicks);
        const mediaOf = (n: number) => (n % 3 === 0 ? "audio" : "video");
        const packet = (n: number) =>
          n % 3 === 0 ? rtp(n / 3, { octets: 40, ssrc: 8 }) : rtp(n - Math.ceil(n / 3), { octets: 900 });
        for (const tick of range(450)) {
          if (tick === joinAt) handset.hear(PORT.general, map({ subchannel: FEC_SUBCHANNEL }));
          if (tick === leaveAt && how === "coverage")
            handset.receiver.setCoverage(TMGI, false, handset.nowMs);
          if (tick === leaveAt && how !== "coverage")
            handset.hear(PORT.control, how === "paging" ? paging() : unmap());
          if (tick < unicastUntil || tick >= leaveAt) handset.unicast(mediaOf(tick), packet(tick));
          const paced = tick - lagTicks;
          if (paced >= 0 && paced < leaveAt) sender.send(mediaOf(paced), packet(paced), handset.nowMs);
          if (paced === leaveAt) sender.flush();
          handset.wait(10);
        }
        for (const media of ["video", "audio"]) {
          const got = handset.events.flatMap((event) =>
            event.kind === "rtp" && event.media === media ? event.packet : [],
          );
          const want = range(450)
            .filter((n) => mediaOf(n) === media)
            .map(packet);
          expect(got.length).toBe(want.length);
          expect(Buffer.concat(got).equals(Buffer.concat(want))).toBe(true);
        }
        expect(handset.receiver.stats).toMatchObject({ lost: 0, dropped: { late: 0 } });
      }),
      { numRuns: 40 },
    );
  });
});
