import fc from "fast-check";
import { expect, test } from "vitest";
import { placeOf, subchannelAt } from "./place.js";

test.each([
  ["239.1.1.255", 0xef010201, "239.1.2.1"],
  ["ff3e::ffff:ffff:ffff", 1, "ff3e::1:0:0:1"],
])("counts on from %s with a carry", (baseAddress, address, want) => {
  const layout = { baseAddress, sharedControlPort: 0, video: true, fec: true };
  expect(subchannelAt({ address, port: 41_008, ssrc: 0 }, layout)).toEqual({
    address: want,
    controlPort: 41_008,
    controlSsrc: 0,
    videoPort: 41_010,
    audioPort: 41_012,
    fecPort: 41_014,
  });
});

test("a subchannel that an edge hands back names the place that it was given", () => {
  const place = fc.record({
    address: fc.nat(2 ** 31 - 1),
    port: fc.integer({ min: 1024, max: 65_528 }),
    ssrc: fc.nat(),
  });
  const layout = fc.record({
    baseAddress: fc.constantFrom("0.0.0.1", "ff3e::1"),
    sharedControlPort: fc.constantFrom(0, 1000),
    video: fc.boolean(),
    fec: fc.boolean(),
  });
  fc.assert(
    fc.property(place, layout, (given, laidOut) => {
      const subchannel = subchannelAt(given, laidOut);
      const back = placeOf(subchannel);
      expect(back.place).toEqual(given);
      expect(subchannelAt(back.place, back.layout)).toEqual(subchannel);
    }),
  );
});
