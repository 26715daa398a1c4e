import type { Claim } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import { type StoredClaim, StoredClaim_Holding } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import { type Bearer, Bearer_FullPolicy } from "../../../lib/api/generated/mcxcast/v1/bearer.js";

export interface SignallingRates {
  /** Kept on every bearer for paging, Unmap messages and group data. */
  readonly baseBps: number;
  /** Kept for each mapped conversation's transmission or floor control. */
  readonly controlBps: number;
  /** The interval at which edges repeat Map Group To Bearer. */
  readonly mapIntervalMs: number;
}

/** A bearer with a general purpose subchannel, and the media-only bearers that use it. */
export interface Family {
  readonly root: string;
  readonly bearers: ReadonlyMap<string, Bearer>;
  readonly rates: SignallingRates;
}

/**
 * Amounts of several resources. Each bearer has three: its bit rate, its subchannels, and its places for
 * conversations that only signal.
 */
export type Amounts = Map<string, number>;

/** A Map without its group URI: IPv6 and UDP 48, RTCP 12, Subchannel and TMGI fields 48, padding 4, SRTCP 28. */
const MAP_OCTETS = 140;
const USUAL_URI_OCTETS = 64;
const MIN_SIGNALLING_PLACES = 4;
const SIGNALLING_PLACES_SHARE = 0.05;

export const rateOf = (bearer: string): string => `${bearer} rate`;
const subchannelsOf = (bearer: string): string => `${bearer} subchannels`;
const placesOf = (bearer: string): string => `${bearer} places`;

export function add(total: Amounts, amounts: Amounts, sign: 1 | -1 = 1): Amounts {
  for (const [resource, amount] of amounts) total.set(resource, (total.get(resource) ?? 0) + sign * amount);
  return total;
}

/** What `cost` lacks in `free`; empty if it fits. */
export function shortfall(cost: Amounts, free: Amounts): Amounts {
  const lacking: Amounts = new Map();
  for (const [resource, amount] of cost) {
    const missing = amount - (free.get(resource) ?? 0);
    if (amount > 0 && missing > 0) lacking.set(resource, missing);
  }
  return lacking;
}

/** What the family can give to conversations, once the room that is always kept has been taken off. */
export function roomOf({ root, bearers, rates }: Family): Amounts {
  const room: Amounts = new Map();
  const usualMapBps = mapBps(USUAL_URI_OCTETS, rates);
  for (const { name, bitrateBps, fullPolicy, subchannelRange: range } of bearers.values()) {
    const shareBps = bitrateBps * SIGNALLING_PLACES_SHARE;
    const places =
      fullPolicy === Bearer_FullPolicy.SIGNALLING_ONLY
        ? Math.max(MIN_SIGNALLING_PLACES, Math.floor(shareBps / (usualMapBps + rates.controlBps)))
        : 0;
    room.set(placesOf(name), places);
    room.set(subchannelsOf(name), (range?.addressCount ?? 0) * (range?.blockCount ?? 0));
    add(room, new Map([[rateOf(name), bitrateBps - rates.baseBps - places * rates.controlBps]]));
    add(room, new Map([[rateOf(root), -places * usualMapBps]]));
  }
  return room;
}

/** Media and control go on the claim's own bearer, and its Map repeats on the root (TS 23.281 §7.10.1.2). */
export function mediaCost({ root, rates }: Family, { bearer, group }: Claim, bitrateBps: number): Amounts {
  const own = new Map([
    [rateOf(bearer), bitrateBps + rates.controlBps],
    [subchannelsOf(bearer), 1],
  ]);
  return add(own, new Map([[rateOf(root), mapBps(Buffer.byteLength(group), rates)]]));
}

/** A place is sized for a usual URI, so a conversation with a long one takes more than one. */
export function signallingCost({ rates }: Family, { bearer, group }: Claim): Amounts {
  const octets = Math.max(USUAL_URI_OCTETS, Buffer.byteLength(group));
  return new Map([
    [placesOf(bearer), mapBps(octets, rates) / mapBps(USUAL_URI_OCTETS, rates)],
    [subchannelsOf(bearer), 1],
  ]);
}

export function heldBy(family: Family, { claim, holding, heldBps }: StoredClaim): Amounts {
  if (claim && holding === StoredClaim_Holding.MEDIA) return mediaCost(family, claim, heldBps);
  if (claim && holding === StoredClaim_Holding.SIGNALLING) return signallingCost(family, claim);
  return new Map();
}

/** What is left beside these claims. Negative where a bearer has shrunk under them. */
export function freeBeside(family: Family, claims: readonly StoredClaim[]): Amounts {
  return claims.reduce((free, each) => add(free, heldBy(family, each), -1), roomOf(family));
}

function mapBps(uriOctets: number, { mapIntervalMs }: SignallingRates): number {
  return Math.ceil(((MAP_OCTETS + uriOctets) * 8000) / mapIntervalMs);
}
