// Subchannels as numbers that Lua can count through, and back.
import type { StoredLease } from "../../lib/api/generated/mcxcast/store/v1/subchannel.js";
import { type Bearer, Bearer_Layout } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { ServiceKind, type Subchannel } from "../../lib/api/generated/mcxcast/v1/common.js";
import { required } from "../../lib/platform/grpc/names.js";
import { decodeIp, encodeIp, parseIp } from "../../lib/protocol/address.js";
import { MbmsError } from "../../lib/protocol/errors.js";

/** Ports of a block, from its first. */
const OFFSETS = { video: 2, audio: 4, fec: 6 };
export const BLOCK_PORTS = 8;
/** Lua's numbers hold 53 bits, so it sees only the end of an IPv6 address. */
export const ADDRESS_BITS = 48;
/** A larger range is used up to here, since Redis remembers when each entry was last used. */
const MAX_POOL_SIZE = 65_536;
/**
 * A bearer's control SSRCs: 1 to 2^32 - 1 in turn, from a random start. A handset may keep an SRTCP replay
 * window for an SSRC long after its conversation, so the longer before one comes round again, the better.
 */
export const SSRC_COUNT = 2 ** 32 - 1;

export interface Place {
  /** The last ADDRESS_BITS of the address. */
  readonly address: number;
  /** The first port of the block. */
  readonly port: number;
  /** 0 for none. */
  readonly ssrc: number;
}

export type BlockLayout = Omit<StoredLease, "session" | "group">;

export interface PoolShape {
  readonly firstAddress: number;
  readonly firstPort: number;
  /** Blocks at each address. */
  readonly blockCount: number;
  readonly size: number;
  readonly hasSsrcs: boolean;
  /** That of the general purpose subchannel, which is never leased. */
  readonly reservedSsrc: number;
  readonly layout: BlockLayout;
}

export function poolShape(bearer: Bearer): PoolShape {
  const range = required(bearer.subchannelRange, `the subchannel_range of ${bearer.name}`);
  const hasSsrcs = bearer.layout === Bearer_Layout.CONTROL_SSRC;
  return {
    firstAddress: addressEnd(range.firstAddress),
    firstPort: range.firstPort,
    blockCount: range.blockCount,
    size: Math.min(range.addressCount * range.blockCount, MAX_POOL_SIZE),
    hasSsrcs,
    reservedSsrc: bearer.generalPurposeSubchannel?.ssrc ?? 0,
    layout: {
      baseAddress: range.firstAddress,
      sharedControlPort: hasSsrcs ? range.sharedControlPort : 0,
      video: bearer.service !== ServiceKind.MCPTT,
      fec: bearer.fec !== undefined,
    },
  };
}

export function subchannelAt({ address, port, ssrc }: Place, layout: BlockLayout): Subchannel {
  const base = encodeIp(layout.baseAddress).toString("hex");
  const distance = BigInt.asUintN(ADDRESS_BITS, BigInt(address - addressEnd(layout.baseAddress)));
  const sum = BigInt.asUintN(base.length * 4, BigInt(`0x${base}`) + distance);
  return {
    address: decodeIp(Buffer.from(sum.toString(16).padStart(base.length, "0"), "hex")),
    controlPort: layout.sharedControlPort || port,
    controlSsrc: ssrc,
    videoPort: layout.video ? port + OFFSETS.video : 0,
    audioPort: port + OFFSETS.audio,
    fecPort: layout.fec ? port + OFFSETS.fec : 0,
  };
}

/** The inverse of `subchannelAt`. It needs no bearer, so a lease is renewed even while `bearer` is away. */
export function placeOf(subchannel: Subchannel): { place: Place; layout: BlockLayout } {
  const port = subchannel.audioPort - OFFSETS.audio;
  if (port < 1)
    throw new MbmsError("SUBCHANNEL_INVALID", `audio port ${subchannel.audioPort} is in no block`);
  const baseAddress = parseIp(subchannel.address);
  return {
    place: { address: addressEnd(baseAddress), port, ssrc: subchannel.controlSsrc },
    layout: {
      baseAddress,
      sharedControlPort: subchannel.controlPort === port ? 0 : subchannel.controlPort,
      video: subchannel.videoPort !== 0,
      fec: subchannel.fecPort !== 0,
    },
  };
}

export function formatPlace({ address, port, ssrc }: Place): string {
  return `${address} ${port} ${ssrc}`;
}

export function parsePlace(text: string): Place {
  const [address = 0, port = 0, ssrc = 0] = text.split(" ").map(Number);
  return { address, port, ssrc };
}

function addressEnd(host: string): number {
  const end = encodeIp(host).subarray(-ADDRESS_BITS / 8);
  return end.readUIntBE(0, end.length);
}
