import { isIP } from "node:net";
import { isDeepStrictEqual } from "node:util";
import {
  Bearer,
  Bearer_FullPolicy,
  Bearer_Layout,
  type Fec,
  Fec_Encoder,
  Mb2cEgress,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { ServiceKind } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { durationToMs, msToDuration } from "../../../lib/platform/grpc/values.js";
import {
  formatSocketAddress,
  type IpFamily,
  ipFamily,
  isMulticast,
  isUnspecified,
  parseSocketAddress,
} from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { type FecSettings, planFec, planFecOti } from "../../../lib/protocol/fec/plan.js";
import { udpOverheadOctets } from "../../../lib/protocol/ip/headers.js";
import { formatTmgi, parseTmgi, tmgiMatches } from "../../../lib/protocol/tmgi.js";
import { rateOf, roomOf, type SignallingRates } from "../capacity/room.js";
import { completeAddresses, defaultBlockCount } from "./addresses.js";
import { checkEnum, checkField, checkIp, checkRange, invalid } from "./checks.js";

/** What a bearer is checked against, besides the other bearers. */
export interface SpecRules {
  readonly rates: SignallingRates;
  /** The IP version of MB2-U towards the BM-SC. Absent where MB2-C is not configured. */
  readonly mb2cFamily: IpFamily | undefined;
}

export const NO_BMSC = "no BM-SC is configured: set bearer.mb2c.peers in the settings";

const ETHERNET_MTU = 1500;
const DEFAULT_PRIORITY_LEVEL = 5;
const DEFAULT_FEC = { loss: 0.05, delayMs: 500 } as const;
/** A BM-SC takes one repair ratio for all conversations. It is planned for a slow one, which needs the most. */
const MODEST_VIDEO = { bitrateBps: 500_000, packetsPerSecond: 60 } as const;

const { MCVIDEO, MCPTT } = ServiceKind;
const { CONTROL_SSRC, PUBLISHED } = Bearer_Layout;
const { PREEMPT, SIGNALLING_ONLY, WAIT } = Bearer_FullPolicy;

/**
 * Checks what an operator asks for and fills in every default. Of the output-only fields, the result
 * has only the name and the FEC's parameters.
 */
export function completeSpec(given: Bearer, others: readonly Bearer[], rules: SpecRules): Bearer {
  const parent = parentOf(given, others);
  const service = checkEnum("service", given.service, [MCVIDEO, MCPTT], parent?.service ?? MCVIDEO);
  const usualLayout = parent?.layout ?? (service === MCPTT ? PUBLISHED : CONTROL_SSRC);
  const layout = checkEnum("layout", given.layout, [CONTROL_SSRC, PUBLISHED], usualLayout);
  if (service === MCPTT && layout !== PUBLISHED)
    throw invalid("layout of an MCPTT bearer can only be PUBLISHED");
  if (given.bitrateBps === 0) throw invalid("bitrate_bps is required");
  const egress = completeEgress(given.egress, rules);

  const spec = Bearer.create({
    name: given.name,
    service,
    tmgi: egress.$case === "mb2c" ? "" : checkTmgi(given.tmgi, others),
    serviceAreas: checkServiceAreas(given.serviceAreas),
    qci: checkRange("qci", given.qci || (service === MCPTT ? 65 : 67), 1, 254),
    bitrateBps: given.bitrateBps,
    egress,
    generalPurposeSubchannel: given.generalPurposeSubchannel,
    generalPurposeBearer: given.generalPurposeBearer,
    subchannelRange: given.subchannelRange,
    layout,
    fullPolicy: checkEnum("full_policy", given.fullPolicy, [PREEMPT, SIGNALLING_ONLY, WAIT], PREEMPT),
    fec: given.fec ?? parent?.fec,
    secure: given.secure || (parent?.secure ?? false),
    mtu: checkRange("mtu", given.mtu || defaultMtu(egress, rules), 576, 65_000),
    frequency: checkRange("frequency", given.frequency, 0, 262_143),
  });
  if (parent) {
    for (const field of ["service", "layout", "secure"] as const) {
      if (spec[field] !== parent[field]) throw invalid(`${field} must be that of ${parent.name}`);
    }
  }
  Object.assign(spec, completeAddresses(spec, parent, others));
  spec.fec = spec.fec && completeFec(spec, spec.fec, parent);
  checkRoom(spec, others, rules);
  return spec;
}

/** Clears what was only worked out from fields that an update may have changed, to be worked out again. */
export function forgetDerived(updated: Bearer, current: Bearer, rules: SpecRules): Bearer {
  const keep = (value: number, before: number | undefined, derived: number | undefined): number =>
    value === before && before === derived ? 0 : value;
  const { fec, subchannelRange: range } = updated;
  const ratio = current.fec?.encoder === Fec_Encoder.BMSC ? bmscRepairRatio(current, current.fec) : undefined;
  return {
    ...updated,
    mtu: keep(updated.mtu, current.mtu, current.egress && defaultMtu(current.egress, rules)),
    fec: fec && { ...fec, repairRatio: keep(fec.repairRatio, current.fec?.repairRatio, ratio) },
    subchannelRange: range && {
      ...range,
      blockCount: keep(range.blockCount, current.subchannelRange?.blockCount, defaultBlockCount(current)),
    },
  };
}

function parentOf({ generalPurposeBearer: name }: Bearer, others: readonly Bearer[]): Bearer | undefined {
  if (!name) return undefined;
  const parent = others.find((other) => other.name === name);
  if (!parent) {
    const got = JSON.stringify(name.slice(0, 80));
    throw new MbmsError("BEARER_NOT_FOUND", `general_purpose_bearer ${got} is not another bearer's name`);
  }
  if (parent.generalPurposeBearer) throw invalid(`${name} has no general purpose subchannel of its own`);
  return parent;
}

function completeEgress(egress: Bearer["egress"], rules: SpecRules): NonNullable<Bearer["egress"]> {
  switch (egress?.$case) {
    case undefined:
      throw invalid("one of multicast, mb2u and mb2c is required");
    case "multicast": {
      const { interface: text, ttl } = egress.value;
      if (!isIP(text) && !/^[^\s/\p{C}]{1,15}$/u.test(text)) {
        throw invalid("multicast.interface must be an IP address or an interface's name, such as eth1");
      }
      const name = isIP(text) ? checkIp("multicast.interface", text) : text;
      return {
        $case: "multicast",
        value: { interface: name, ttl: checkRange("multicast.ttl", ttl, 0, 255) },
      };
    }
    case "mb2u": {
      const address = checkField("mb2u.address", () => parseSocketAddress(egress.value.address));
      if (address.port === 0 || isUnspecified(address.host) || isMulticast(address.host)) {
        throw invalid(
          `mb2u.address is ${formatSocketAddress(address)}, want a BM-SC's unicast address and port`,
        );
      }
      return { $case: "mb2u", value: { address: formatSocketAddress(address) } };
    }
    case "mb2c": {
      if (!rules.mb2cFamily) throw new MbmsError("MB2C_REFUSED", NO_BMSC);
      const { priorityLevel: level, mayPreempt, preemptible } = egress.value;
      const priorityLevel = checkRange("mb2c.priority_level", level || DEFAULT_PRIORITY_LEVEL, 1, 15);
      return { $case: "mb2c", value: Mb2cEgress.create({ priorityLevel, mayPreempt, preemptible }) };
    }
  }
}

function defaultMtu(egress: NonNullable<Bearer["egress"]>, { mb2cFamily = 4 }: SpecRules): number {
  if (egress.$case === "multicast") return ETHERNET_MTU;
  const family =
    egress.$case === "mb2u" ? ipFamily(parseSocketAddress(egress.value.address).host) : mb2cFamily;
  return ETHERNET_MTU - udpOverheadOctets(family);
}

function checkTmgi(text: string, others: readonly Bearer[]): string {
  if (!text) throw invalid("tmgi is required for a bearer provisioned by hand");
  const tmgi = parseTmgi(text);
  const rival = others.find((other) => other.tmgi && tmgiMatches(parseTmgi(other.tmgi), tmgi));
  if (rival) throw new MbmsError("TMGI_IN_USE", `TMGI ${formatTmgi(tmgi)} is that of ${rival.name}`);
  return formatTmgi(tmgi);
}

function checkServiceAreas(codes: readonly number[]): number[] {
  const distinct = [...new Set(codes)];
  if (distinct.length < 1 || distinct.length > 256) {
    throw invalid(`service_areas has ${distinct.length} codes, want 1 to 256`);
  }
  return distinct.map((code) => checkRange("a code in service_areas", code, 0, 65535));
}

function fecSettings({ mtu, bitrateBps, subchannelRange }: Bearer, { loss, delay }: Fec): FecSettings {
  return {
    loss: loss === 0 ? DEFAULT_FEC.loss : loss,
    delayMs: (delay && durationToMs(delay)) || DEFAULT_FEC.delayMs,
    mtu,
    bitrateBps,
    family: ipFamily(subchannelRange?.firstAddress ?? ""),
  };
}

function bmscRepairRatio(spec: Bearer, fec: Fec): number {
  const { repairRateBps } = planFec(fecSettings(spec, fec), MODEST_VIDEO);
  return Math.min(4, Math.ceil((100 * repairRateBps) / MODEST_VIDEO.bitrateBps) / 100);
}

function completeFec(spec: Bearer, given: Fec, parent: Bearer | undefined): Fec {
  if (spec.service === MCPTT) throw invalid("fec is for MCVideo bearers only");
  const { EDGE, BMSC } = Fec_Encoder;
  const encoder = checkEnum("fec.encoder", given.encoder, [EDGE, BMSC], EDGE);
  if (encoder === BMSC && spec.egress?.$case !== "mb2c")
    throw invalid("fec.encoder BMSC needs an mb2c bearer");
  const settings = fecSettings(spec, given);
  const fec = {
    encoder,
    loss: settings.loss,
    delay: msToDuration(settings.delayMs),
    ...planFecOti({ ...settings, repairRatio: given.repairRatio }),
    repairRatio: given.repairRatio || (encoder === BMSC ? bmscRepairRatio(parent ?? spec, given) : 0),
  };
  if (!parent) return fec;
  // One announcement declares the FEC of both, so the parent's symbol size holds here too.
  const shared = {
    ...fec,
    symbolSize: parent.fec?.symbolSize,
    maxSourceSymbols: parent.fec?.maxSourceSymbols,
  };
  if (!parent.fec || !isDeepStrictEqual(shared, { ...parent.fec }))
    throw invalid(`fec must be that of ${parent.name}`);
  return parent.fec;
}

function checkRoom(spec: Bearer, others: readonly Bearer[], { rates }: SpecRules): void {
  const root = spec.generalPurposeBearer || spec.name;
  const family = [spec, ...others].filter((each) => (each.generalPurposeBearer || each.name) === root);
  const room = roomOf({ root, bearers: new Map(family.map((each) => [each.name, each])), rates });
  for (const { name, bitrateBps } of family.filter((each) => each === spec || each.name === root)) {
    const leftBps = room.get(rateOf(name)) ?? 0;
    if (leftBps <= 0) {
      throw invalid(
        `bitrate_bps of ${name} is ${bitrateBps}, and signalling alone takes ${bitrateBps - leftBps}`,
      );
    }
  }
}
