import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { hex } from "../../../test/wire/vectors.js";
import { MbmsError } from "../errors.js";
import {
  DuplicateFilter,
  decodeRtp,
  encodeRtp,
  isRtcp,
  rtpHeaderLength,
  rtpSequence,
  rtpSsrc,
  sequenceAdd,
  sequenceDelta,
  timestampDelta,
} from "./index.js";

describe("packets", () => {
  const packet = {
    payloadType: 96,
    marker: true,
    sequence: 0xfffe,
    timestamp: 0xf0000001,
    ssrc: 0xdeadbeef,
    payload: hex("6588"),
  };

  test("reads and writes the header of RFC 3550 §5.1", () => {
    expect(encodeRtp(packet)).toEqual(hex("80e0fffe f0000001 deadbeef 6588"));
    expect(decodeRtp(hex("b1e0fffe f0000001 deadbeef 00000009 bede0001 10ff0000 6588 0002"))).toEqual(packet);
  });

  test("reads in place, and never past the length it is given", () => {
    const batch = hex("ffff 90e0fffe f0000001 deadbeef bede0001 10ff0000 ffff");
    expect([rtpHeaderLength(batch, 2, 20), rtpSequence(batch, 2), rtpSsrc(batch, 2)]).toEqual([
      20, 0xfffe, 0xdeadbeef,
    ]);
    expect([11, 15, 19].map((length) => rtpHeaderLength(batch, 2, length))).toEqual([-1, -1, -1]);
  });

  test.each([
    [191, false],
    [192, true],
    [204, true],
    [223, true],
    [224, false],
    [76, false],
  ])("second octet %i is RTCP: %s", (second, want) => {
    const bytes = Buffer.alloc(12, Buffer.of(0x80, second));
    expect([isRtcp(bytes), rtpHeaderLength(bytes) < 0]).toEqual([want, want]);
  });

  test("arbitrary bytes either decode or raise MbmsError", () => {
    fc.assert(
      fc.property(fc.nat(63), fc.uint8Array({ maxLength: 40, size: "max" }), (flags, rest) => {
        try {
          expect(decodeRtp(Buffer.of(0x80 | flags, ...rest)).payload.length).toBeLessThanOrEqual(
            rest.length - 11,
          );
        } catch (error) {
          expect(error).toBeInstanceOf(MbmsError);
        }
      }),
    );
  });

  test("counters wrap", () => {
    expect([
      sequenceDelta(65535, 1),
      sequenceDelta(1, 65535),
      sequenceAdd(65535, 2),
      sequenceAdd(0, -1),
    ]).toEqual([2, -2, 1, 65535]);
    expect([timestampDelta(0xffffffff, 1), timestampDelta(1, 0xffffffff)]).toEqual([2, -2]);
  });
});

describe("DuplicateFilter", () => {
  interface Sent {
    ssrc: number;
    sequence: number;
    timestamp: number;
    atMs: number;
  }

  /** Video at 2,000 packets a second, 50 to a frame. */
  const run = (ssrc: number, sequence: number, timestamp: number, atMs: number, count: number): Sent[] =>
    Array.from({ length: count }, (_, n) => ({
      ssrc,
      sequence: sequenceAdd(sequence, n),
      timestamp: (timestamp + 2250 * Math.floor(n / 50)) >>> 0,
      atMs: atMs + n / 2,
    }));

  function expectEachOnce(sent: Sent[], lagsMs: number[]): void {
    const filter = new DuplicateFilter();
    const copies = sent.flatMap((packet, n) =>
      lagsMs.map((lag) => ({ packet, atMs: packet.atMs + lag + ((n * 7) % 11) })),
    );
    const passed = copies
      .sort((a, b) => a.atMs - b.atMs)
      .filter(({ packet, atMs }) => filter.accept(packet.ssrc, packet.sequence, packet.timestamp, atMs));
    expect([passed.length, new Set(passed.map(({ packet }) => packet)).size]).toEqual([
      sent.length,
      sent.length,
    ]);
  }

  test("passes each packet once across the wrap of numbers, timestamps and the clock, with a leg two seconds late", () => {
    expectEachOnce(run(0xfffffff0, 65_000, 0xffff0000, 2 ** 32 - 3000, 70_000), [0, 2000]);
  });

  test("keeps transmitters apart that use the same numbers", () => {
    expectEachOnce(
      [1, 2, 3].flatMap((ssrc) => run(ssrc, 100, 5000, 0, 3000)),
      [0, 5, 900],
    );
  });

  test.each([0, 500, 999, 1000, 33_000, 65_535])(
    "passes a sender that restarts at number %i while its old run still arrives",
    (sequence) => {
      expectEachOnce([...run(7, 0, 90_000, 0, 1000), ...run(7, sequence, 17, 500, 1000)], [0, 1500]);
    },
  );

  test("passes the very same packet again once its hold is over", () => {
    const filter = new DuplicateFilter({ holdMs: 1000 });
    expect([0, 1000, 1001, 1002].map((nowMs) => filter.accept(1, 2, 3, nowMs))).toEqual([
      true,
      false,
      true,
      false,
    ]);
  });

  test("forgets the oldest packets when it is full", () => {
    const filter = new DuplicateFilter({ maxPackets: 128 });
    for (let sequence = 0; sequence <= 128; sequence++) filter.accept(1, sequence, 0, 0);
    expect([128, 1, 0].map((sequence) => filter.accept(1, sequence, 0, 0))).toEqual([false, false, true]);
  });

  test("agrees with a plain map of what was seen when", () => {
    const step = fc.tuple(fc.nat(2), fc.nat(40), fc.nat(2), fc.nat(3));
    fc.assert(
      fc.property(fc.array(step, { minLength: 600, maxLength: 600 }), fc.nat(400), (steps, holdMs) => {
        const filter = new DuplicateFilter({ holdMs });
        const seen = new Map<string, number>();
        let nowMs = 0;
        return steps.every(([ssrc, sequence, timestamp, waitMs]) => {
          nowMs += waitMs;
          const key = [ssrc, sequence, timestamp].join();
          const isNew = nowMs - (seen.get(key) ?? -Infinity) > holdMs;
          if (isNew) seen.set(key, nowMs);
          return filter.accept(ssrc, sequence, timestamp, nowMs) === isNew;
        });
      }),
      { numRuns: 30 },
    );
  });
});
