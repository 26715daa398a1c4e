import fc from "fast-check";
import { expect, test } from "vitest";
import { hex } from "../../../test/wire/vectors.js";
import { MbmsError } from "../errors.js";
import { encodePcapHeader, encodePcapRecord, readCapture, readUdp } from "./index.js";

// test/wire/tshark.test.ts exchanges files with Wireshark's tools. These are the forms that they do not write.
const IP = "4500001e 00000000 40110000 c0000201 c0000202 13881389 000a0000 6162";
const word = (value: number) => value.toString(16).padStart(8, "0");
const bigEndianPcap = (linkType: number, frame: string) =>
  hex(
    `a1b23c4d 00020004 00000000 00000000 0000ffff ${word(linkType)} 00000002 000f4240 ${word(hex(frame).length).repeat(2)} ${frame}`,
  );
const BIG_ENDIAN_PCAPNG = hex(`0a0d0d0a 0000001c 1a2b3c4d 00010000 ffffffffffffffff 0000001c
  00000001 0000002c 00650000 0000ffff 00090001 81000000 000e0008 0000000000000064 00000000 0000002c
  00000bad 00000010 ffffffff 00000010
  00000006 00000040 00000000 00000000 00000003 0000001e 0000001e ${IP} 0000 00000040
  00000003 00000030 0000001e ${IP} 0000 00000030`);

test.each([
  ["raw IP", 101, ""],
  ["BSD loopback", 0, "02000000"],
  ["Ethernet", 1, "020000000001 020000000002 0800"],
  ["Ethernet with two VLAN tags", 1, "020000000001 020000000002 88a80001 81000002 0800"],
  ["Linux cooked", 113, "0000 0304 0006 0000000000000000 0800"],
  ["Linux cooked v2", 276, "0800 0000 00000001 0304 00 06 0000000000000000"],
])("reads %s, without the frame's padding", (_, linkType, header) => {
  expect([...readUdp(bigEndianPcap(linkType, `${header} ${IP} 0000`))]).toEqual([
    {
      number: 1,
      timeMs: 2001,
      source: { host: "192.0.2.1", port: 5000 },
      destination: { host: "192.0.2.2", port: 5001 },
      ttl: 64,
      payload: hex("6162"),
    },
  ]);
});

test("reads big-endian pcapng with a binary time unit, an offset, an unknown block and a simple packet", () => {
  expect([...readCapture(BIG_ENDIAN_PCAPNG)]).toEqual([
    { number: 1, timeMs: 101_500, ip: hex(IP), truncated: false },
    { number: 2, timeMs: 0, ip: hex(IP), truncated: false },
  ]);
});

test("a file that is cut off gives its whole packets first", () => {
  const record = encodePcapRecord(1_700_000_000_000.25, hex(IP));
  const packets = readCapture(Buffer.concat([encodePcapHeader(), record, record.subarray(0, 20)]));
  expect(packets.next().value).toMatchObject({ timeMs: 1_700_000_000_000.25, ip: hex(IP) });
  expect(() => packets.next()).toThrow("cut off");
});

test("names what it cannot read", () => {
  expect(() => [...readCapture(Buffer.from("hello"))]).toThrow("neither pcap nor pcapng");
  expect(() => [...readCapture(bigEndianPcap(105, IP))]).toThrow("link type 105");
});

test("damaged files either read or raise MbmsError", () => {
  fc.assert(
    fc.property(
      fc.constantFrom(BIG_ENDIAN_PCAPNG, bigEndianPcap(1, IP)),
      fc.nat(200),
      fc.nat(255),
      fc.nat(600),
      (file, at, value, length) => {
        const bytes = Buffer.from(file.subarray(0, length));
        bytes[at] = value;
        try {
          Array.from(readUdp(bytes));
        } catch (error) {
          expect(error).toBeInstanceOf(MbmsError);
        }
      },
    ),
    { numRuns: 1000 },
  );
});
