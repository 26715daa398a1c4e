import { MbmsError } from "../errors.js";
import { type UdpDatagram, UdpDecoder } from "../ip/index.js";
import { ipOfFrame } from "./link-layer.js";
import { PCAP_HEADER_OCTETS, PCAP_MAGIC, PCAP_RECORD_HEADER_OCTETS } from "./writer.js";

export interface CapturedPacket {
  /** From 1, as Wireshark counts. */
  readonly number: number;
  readonly timeMs: number;
  /** Nothing for a frame that is not IP. */
  readonly ip: Buffer | undefined;
  /** The capture kept only the start of the frame. */
  readonly truncated: boolean;
}

export type CapturedDatagram = UdpDatagram & Pick<CapturedPacket, "number" | "timeMs">;

interface Frame {
  readonly linkType: number;
  readonly timeMs: number;
  readonly data: Buffer;
  readonly originalOctets: number;
}

interface CaptureInterface {
  readonly linkType: number;
  readonly ticksPerMs: number;
  readonly offsetMs: number;
}

const PCAP_NANOSECOND_MAGIC = 0xa1b23c4d;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const BLOCK = { section: 0x0a0d0d0a, interface: 1, simplePacket: 3, enhancedPacket: 6 } as const;
const OPTION = { timeResolution: 9, timeOffset: 14 } as const;

/** The packets of a pcap or pcapng file. A damaged file yields what is whole, and then throws. */
export function* readCapture(file: Buffer): Generator<CapturedPacket> {
  const isPcapng = file.length >= 4 && file.readUInt32LE(0) === BLOCK.section;
  let number = 0;
  for (const { linkType, timeMs, data, originalOctets } of isPcapng ? pcapngFrames(file) : pcapFrames(file)) {
    yield {
      number: ++number,
      timeMs,
      ip: ipOfFrame(linkType, data),
      truncated: data.length < originalOctets,
    };
  }
}

/** The UDP datagrams of a capture, reassembled. Packets that are anything else are skipped. */
export function* readUdp(file: Buffer): Generator<CapturedDatagram> {
  const decoder = new UdpDecoder({ verifyChecksums: false });
  for (const { number, timeMs, ip } of readCapture(file)) {
    try {
      const datagram = ip && decoder.decode(ip, timeMs);
      if (datagram) yield { ...datagram, number, timeMs };
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
    }
  }
}

function* pcapFrames(file: Buffer): Generator<Frame> {
  const magics = [PCAP_MAGIC, PCAP_NANOSECOND_MAGIC];
  const isLittle = file.length >= 4 && magics.includes(file.readUInt32LE(0));
  if (!isLittle && !(file.length >= 4 && magics.includes(file.readUInt32BE(0)))) {
    throw new MbmsError("CAPTURE_MALFORMED", "the file is neither pcap nor pcapng");
  }
  const { word, slice } = fieldsOf(file, isLittle);
  const ticksPerMs = word(0) === PCAP_MAGIC ? 1e3 : 1e6;
  const linkType = word(20) & 0xffff;
  for (let at = PCAP_HEADER_OCTETS; at < file.length; ) {
    const data = slice(at + PCAP_RECORD_HEADER_OCTETS, word(at + 8));
    yield {
      linkType,
      timeMs: word(at) * 1000 + word(at + 4) / ticksPerMs,
      data,
      originalOctets: word(at + 12),
    };
    at += PCAP_RECORD_HEADER_OCTETS + data.length;
  }
}

function* pcapngFrames(file: Buffer): Generator<Frame> {
  let isLittle = true;
  let interfaces: CaptureInterface[] = [];
  const interfaceOf = (index: number): CaptureInterface => {
    const found = interfaces[index];
    if (!found) throw new MbmsError("CAPTURE_MALFORMED", `the capture does not describe interface ${index}`);
    return found;
  };
  for (let at = 0; at < file.length; ) {
    const type = fieldsOf(file, isLittle).word(at);
    if (type === BLOCK.section) {
      isLittle = fieldsOf(file, true).word(at + 8) === BYTE_ORDER_MAGIC;
      interfaces = [];
    }
    const whole = fieldsOf(file, isLittle);
    const octets = whole.word(at + 4);
    if (octets < 12)
      throw new MbmsError("CAPTURE_MALFORMED", `the block at offset ${at} has length ${octets}`);
    const body = whole.slice(at + 8, octets - 12);
    const { word, slice } = fieldsOf(body, isLittle);
    if (type === BLOCK.interface) interfaces.push(decodeInterface(body, isLittle));
    else if (type === BLOCK.enhancedPacket) {
      const { linkType, ticksPerMs, offsetMs } = interfaceOf(word(0));
      const timeMs = offsetMs + (word(4) * 2 ** 32 + word(8)) / ticksPerMs;
      yield { linkType, timeMs, data: slice(20, word(12)), originalOctets: word(16) };
    } else if (type === BLOCK.simplePacket) {
      const data = body.subarray(4, 4 + word(0));
      yield { linkType: interfaceOf(0).linkType, timeMs: 0, data, originalOctets: word(0) };
    }
    at += octets;
  }
}

function decodeInterface(body: Buffer, isLittle: boolean): CaptureInterface {
  const { halfWord, slice } = fieldsOf(body, isLittle);
  let ticksPerMs = 1e3;
  let offsetMs = 0;
  for (let at = 8; at + 4 <= body.length; at += 4 + ((halfWord(at + 2) + 3) & ~3)) {
    if (halfWord(at) === OPTION.timeResolution) {
      const exponent = slice(at + 4, 1).readUInt8();
      ticksPerMs = (exponent & 0x80 ? 2 ** (exponent & 0x7f) : 10 ** exponent) / 1000;
    } else if (halfWord(at) === OPTION.timeOffset) {
      const seconds = slice(at + 4, 8);
      offsetMs = 1000 * Number(isLittle ? seconds.readBigInt64LE() : seconds.readBigInt64BE());
    }
  }
  return { linkType: halfWord(0), ticksPerMs, offsetMs };
}

interface Fields {
  readonly slice: (at: number, octets: number) => Buffer;
  readonly halfWord: (at: number) => number;
  readonly word: (at: number) => number;
}

/** Bounded reads in the byte order of the machine that wrote the file. */
function fieldsOf(bytes: Buffer, isLittle: boolean): Fields {
  const checked = (at: number, octets: number): number => {
    if (at + octets > bytes.length)
      throw new MbmsError("CAPTURE_MALFORMED", "the capture is cut off in a record");
    return at;
  };
  return {
    slice: (at, octets) => bytes.subarray(checked(at, octets), at + octets),
    halfWord: (at) => (isLittle ? bytes.readUInt16LE(checked(at, 2)) : bytes.readUInt16BE(checked(at, 2))),
    word: (at) => (isLittle ? bytes.readUInt32LE(checked(at, 4)) : bytes.readUInt32BE(checked(at, 4))),
  };
}
