import { randomInt } from "node:crypto";
import {
  type Bearer,
  Bearer_Layout,
  Fec_Encoder,
  GeneralPurposeSubchannel,
  SubchannelRange,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { decodeIp, encodeIp, type IpFamily, ipFamily, isMulticast } from "../../../lib/protocol/address.js";
import {
  MAX_PROTECTED_SUBCHANNELS,
  type ProtectedSubchannel,
} from "../../../lib/protocol/diameter/fec-request.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { checkIp, checkRange, invalid } from "./checks.js";

// Where on the air a bearer's subchannels lie. No two bearers may share an address and port.

type Addresses = Pick<Bearer, "generalPurposeSubchannel" | "subchannelRange">;

/** Consecutive ports at consecutive addresses. */
interface Area {
  readonly field: string;
  readonly family: IpFamily;
  readonly first: bigint;
  readonly last: bigint;
  readonly firstPort: number;
  readonly lastPort: number;
}

/** Organisation-local scope (RFC 2365, RFC 4291 §2.7). */
const FIRST_DEFAULT_ADDRESS = { 4: "239.192.0.1", 6: "ff18::c0:1" } as const;
const DEFAULT_ADDRESS_COUNT = 0xfffe;
const DEFAULT_PORTS = { generalPurpose: 40100, sharedControl: 40102, firstBlock: 41000 } as const;
const DEFAULT_BLOCKS = 128;
const BLOCK_PORTS = 8;
const MAX_SUBCHANNELS = 65536;

/** Fills in what was left out, and checks the result against itself and the other bearers. */
export function completeAddresses(
  bearer: Bearer,
  parent: Bearer | undefined,
  others: readonly Bearer[],
): Addresses {
  const given = bearer.generalPurposeSubchannel ?? GeneralPurposeSubchannel.create();
  const range = bearer.subchannelRange ?? SubchannelRange.create();
  if (parent && (given.address || given.port || given.ssrc)) {
    throw invalid("general_purpose_subchannel must be absent where general_purpose_bearer is set");
  }
  const taken = others.flatMap((other) => areasOf(other).map((area) => ({ ...area, owner: other.name })));
  const addressCount = checkRange(
    "subchannel_range.address_count",
    range.addressCount || 1,
    1,
    MAX_SUBCHANNELS,
  );
  const rangeAddress =
    range.firstAddress && checkMulticast("subchannel_range.first_address", range.firstAddress);
  const parentAddress = parent?.generalPurposeSubchannel?.address;
  const address =
    (given.address && checkMulticast("general_purpose_subchannel.address", given.address)) ||
    rangeAddress ||
    freeAddress(ipFamily(parentAddress ?? ""), addressCount, taken);

  const sharesControl = bearer.layout === Bearer_Layout.CONTROL_SSRC;
  const byBmsc = bearer.fec?.encoder === Fec_Encoder.BMSC;
  const addresses = {
    generalPurposeSubchannel: parent
      ? undefined
      : {
          address,
          port: checkPort("general_purpose_subchannel.port", given.port || DEFAULT_PORTS.generalPurpose),
          ssrc: given.ssrc || randomInt(1, 2 ** 32),
        },
    subchannelRange: {
      firstAddress: rangeAddress || address,
      addressCount,
      firstPort: checkPort("subchannel_range.first_port", range.firstPort || DEFAULT_PORTS.firstBlock),
      blockCount: range.blockCount || defaultBlockCount(bearer),
      sharedControlPort: sharesControl
        ? checkPort(
            "subchannel_range.shared_control_port",
            range.sharedControlPort || DEFAULT_PORTS.sharedControl,
          )
        : 0,
    },
  };
  checkBlocks(addresses.subchannelRange, byBmsc);
  if (ipFamily(addresses.subchannelRange.firstAddress) !== ipFamily(parentAddress ?? address)) {
    throw invalid("subchannel_range and the general purpose subchannel must be of one IP version");
  }

  const own = areasOf(addresses);
  for (const area of own) {
    const twin = own.find((other) => other !== area && overlap(area, other));
    if (twin) throw invalid(`${area.field} overlaps ${twin.field}`);
    const rival = taken.find((other) => overlap(area, other));
    if (rival)
      throw new MbmsError("ADDRESS_IN_USE", `${area.field} overlaps ${rival.field} of ${rival.owner}`);
  }
  return addresses;
}

export function defaultBlockCount({ fec }: Bearer): number {
  return fec?.encoder === Fec_Encoder.BMSC ? MAX_PROTECTED_SUBCHANNELS : DEFAULT_BLOCKS;
}

/** The media and repair ports of every subchannel in a range. */
export function subchannelsOf(range: SubchannelRange): ProtectedSubchannel[] {
  const family = ipFamily(range.firstAddress);
  return Array.from({ length: range.addressCount * range.blockCount }, (_, index) => {
    const host = toAddress(
      toNumber(range.firstAddress) + BigInt(Math.floor(index / range.blockCount)),
      family,
    );
    const port = range.firstPort + BLOCK_PORTS * (index % range.blockCount);
    return { host, videoPort: port + 2, audioPort: port + 4, repairPort: port + 6 };
  });
}

function checkBlocks(range: SubchannelRange, byBmsc: boolean): void {
  const { firstAddress, addressCount, firstPort, blockCount } = range;
  if (firstPort % 2 !== 0) throw invalid(`subchannel_range.first_port is ${firstPort}, want an even port`);
  if (firstPort + BLOCK_PORTS * blockCount > 65536) {
    throw invalid(`subchannel_range: ${blockCount} blocks of 8 ports from ${firstPort} go beyond port 65535`);
  }
  const most = byBmsc ? MAX_PROTECTED_SUBCHANNELS : MAX_SUBCHANNELS;
  if (addressCount * blockCount > most) {
    const why = byBmsc ? ", because FEC by the BM-SC describes each in its request" : "";
    throw invalid(
      `subchannel_range has ${addressCount * blockCount} subchannels, want at most ${most}${why}`,
    );
  }
  const last = toNumber(firstAddress) + BigInt(addressCount - 1);
  if (last >= (ipFamily(firstAddress) === 4 ? 0xf0000000n : 1n << 128n)) {
    throw invalid(`subchannel_range: ${addressCount} addresses from ${firstAddress} are not all multicast`);
  }
}

function areasOf({ generalPurposeSubchannel: general, subchannelRange: range }: Addresses): Area[] {
  const area = (field: string, host: string, count: number, firstPort: number, ports: number): Area => {
    const first = toNumber(host);
    const last = first + BigInt(count - 1);
    return { field, family: ipFamily(host), first, last, firstPort, lastPort: firstPort + ports - 1 };
  };
  const areas = general ? [area("general_purpose_subchannel", general.address, 1, general.port, 1)] : [];
  if (!range) return areas;
  const { firstAddress, addressCount, firstPort, blockCount, sharedControlPort } = range;
  areas.push(area("subchannel_range", firstAddress, addressCount, firstPort, BLOCK_PORTS * blockCount));
  if (sharedControlPort === 0) return areas;
  return [
    ...areas,
    area("subchannel_range.shared_control_port", firstAddress, addressCount, sharedControlPort, 1),
  ];
}

function overlap(a: Area, b: Area): boolean {
  const shareAddress = a.family === b.family && a.first <= b.last && b.first <= a.last;
  return shareAddress && a.firstPort <= b.lastPort && b.firstPort <= a.lastPort;
}

/** The lowest run of default addresses that no bearer uses at any port. */
function freeAddress(family: IpFamily, count: number, taken: readonly Area[]): string {
  const lowest = toNumber(FIRST_DEFAULT_ADDRESS[family]);
  let first = lowest;
  for (const area of taken
    .filter((each) => each.family === family)
    .sort((a, b) => Number(a.first - b.first))) {
    if (area.first < first + BigInt(count) && area.last >= first) first = area.last + 1n;
  }
  if (Number(first - lowest) + count > DEFAULT_ADDRESS_COUNT) {
    throw new MbmsError(
      "ADDRESSES_EXHAUSTED",
      "no default address is free: give subchannel_range.first_address",
    );
  }
  return toAddress(first, family);
}

function checkMulticast(field: string, text: string): string {
  const host = checkIp(field, text);
  if (!isMulticast(host)) throw invalid(`${field} is ${host}, want a multicast address such as 239.192.0.1`);
  return host;
}

function checkPort(field: string, port: number): number {
  return checkRange(field, port, 1, 65535);
}

function toNumber(host: string): bigint {
  return BigInt(`0x${encodeIp(host).toString("hex")}`);
}

function toAddress(value: bigint, family: IpFamily): string {
  return decodeIp(Buffer.from(value.toString(16).padStart(family === 4 ? 8 : 32, "0"), "hex"));
}
