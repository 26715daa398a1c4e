import fc from "fast-check";
import { expect, test } from "vitest";
import { hex } from "../../../test/wire/vectors.js";
import { MbmsError } from "../errors.js";
import { addToChecksum, finishChecksum } from "./checksum.js";
import { UdpDecoder, UdpFlow } from "./index.js";

// test/wire/tshark.test.ts has Wireshark check these headers, checksums and fragments.
const v4 = { source: { host: "192.0.2.1", port: 5000 }, destination: { host: "233.252.0.10", port: 41002 } };
const v6 = {
  source: { host: "2001:db8::1", port: 5000 },
  destination: { host: "ff3e::db8:0:10", port: 41002 },
};
const reason = (text: string) => expect.objectContaining({ reason: text });
const decodeAll = (packets: Buffer[], decoder = new UdpDecoder()) =>
  packets.flatMap((packet) => decoder.decode(packet, 0) ?? []);

test("sums the example of RFC 1071 §3", () => {
  expect(finishChecksum(addToChecksum(0, hex("0001f203f4f5f6f7"), 0, 8))).toBe(0xffff - 0xddf2);
});

test("writes in place and touches nothing around the packet", () => {
  const target = Buffer.alloc(40, 0xee);
  expect(
    new UdpFlow({ ...v4, ttl: 3, dscp: 46, checksum: false }).write(target, 5, hex("00 616263 00"), 1, 3),
  ).toBe(31);
  expect(target.toString("hex")).toMatch(
    /^(ee){5}45b8001f.{4}00000311.{4}c0000201e9fc000a1388a02a000b0000616263(ee){4}$/,
  );
  expect(() => new UdpFlow(v4).writeHeader(target, 5, 8)).toThrow(reason("IP_TOO_LARGE"));
});

test("a checksum that comes to zero is sent as ffff, and IPv6 always has one", () => {
  const flow = new UdpFlow({ ...v6, checksum: false });
  const checksumOf = (payload: Buffer) => Buffer.concat(flow.encode(payload)).subarray(46, 48);
  expect(checksumOf(checksumOf(hex("0000")))).toEqual(hex("ffff"));
});

test("any payload survives fragmentation, reordering and repeats", () => {
  fc.assert(
    fc.property(
      fc.constantFrom(v4, v6),
      fc.nat(5000),
      fc.integer({ min: 68, max: 1500 }),
      fc.nat(),
      (ends, length, mtu, turn) => {
        const payload = Buffer.alloc(length, "\xff\xfe\xfdpayload", "latin1");
        const packets = new UdpFlow({ ...ends, mtu }).encode(payload).reverse();
        expect(Math.max(...packets.map((packet) => packet.length))).toBeLessThanOrEqual(mtu);
        packets.push(...packets.splice(0, turn % packets.length));
        const [datagram, ...more] = decodeAll([...packets.slice(0, -1), ...packets]);
        expect([{ ...datagram, payload: datagram?.payload.equals(payload) }, more]).toEqual([
          { ...ends, ttl: 64, payload: true },
          [],
        ]);
      },
    ),
  );
});

test("carries the longest datagram, and refuses a longer one or mixed versions", () => {
  expect(decodeAll(new UdpFlow(v4).encode(Buffer.alloc(65_507, 0xff)))).toHaveLength(1);
  expect(() => new UdpFlow(v4).encode(Buffer.alloc(65_508))).toThrow(reason("IP_TOO_LARGE"));
  expect(() => new UdpFlow({ ...v4, source: v6.source })).toThrow(reason("IP_INVALID"));
});

test("incomplete datagrams are forgotten when old or too many", () => {
  const flow = new UdpFlow({ ...v4, mtu: 100 });
  const datagrams = Array.from({ length: 65 }, () => flow.encode(Buffer.alloc(100)));
  const decoder = new UdpDecoder();
  const part = (datagram: number, index: number) => datagrams[datagram]?.[index] ?? hex("");
  decodeAll(
    datagrams.map((_, n) => part(n, 0)),
    decoder,
  );
  expect(decoder.decode(part(1, 1), 0)).toBeDefined();
  expect(decoder.decode(part(0, 1), 0)).toBeUndefined();
  expect(decoder.decode(part(64, 1), 5001)).toBeUndefined();
});

test("rejects overlapping fragments, wrong checksums and other protocols", () => {
  const [first = hex(""), second = hex("")] = new UdpFlow({ ...v6, mtu: 120 }).encode(Buffer.alloc(100));
  second.writeUInt16BE(8, 42);
  expect(() => decodeAll([first, second])).toThrow(reason("IP_MALFORMED"));
  const changed = (ends: typeof v4, at: number) => [
    Buffer.concat(new UdpFlow(ends).encode(hex("6162"))).fill(6, at, at + 1),
  ];
  expect(() => decodeAll(changed(v4, 8))).toThrow("IPv4 header checksum is wrong");
  expect(() => decodeAll(changed(v6, 49))).toThrow("UDP checksum is wrong");
  expect(() => decodeAll(changed(v6, 6))).toThrow(reason("IP_UNSUPPORTED"));
});

test("damaged packets either decode or raise MbmsError", () => {
  const packets = [v4, v6].flatMap((ends) =>
    [68, 200].flatMap((mtu) => new UdpFlow({ ...ends, mtu }).encode(Buffer.alloc(50))),
  );
  const decoder = new UdpDecoder({ verifyChecksums: false });
  fc.assert(
    fc.property(
      fc.constantFrom(...packets),
      fc.nat(50),
      fc.nat(255),
      fc.nat(400),
      (packet, at, value, length) => {
        const bytes = Buffer.from(packet.subarray(0, length));
        bytes[at] = value;
        try {
          decoder.decode(bytes, 0);
        } catch (error) {
          expect(error).toBeInstanceOf(MbmsError);
        }
      },
    ),
    { numRuns: 2000 },
  );
});
