// The curve of SAKKE and its Tate-Lichtenbaum pairing (RFC 6508 §2.1, §3.2).

import { type WeierstrassPoint, weierstrass } from "@noble/curves/abstract/weierstrass.js";
import { BASE_X, BASE_Y, FIELD_PRIME, GROUP_ORDER, PAIRED_BASE } from "./sakke-parameters.js";

export type SakkePoint = WeierstrassPoint<bigint>;

export const SakkeCurve = weierstrass(
  { p: FIELD_PRIME, n: GROUP_ORDER, h: 4n, a: FIELD_PRIME - 3n, b: 0n, Gx: BASE_X, Gy: BASE_Y },
  // The library would spend a whole multiplication on each point that it reads or writes. A public key
  // is checked by `hasGroupOrder`, and a received point by being computed again.
  { isTorsionFree: () => true },
);

const { Fp } = SakkeCurve;

export function hasGroupOrder(point: SakkePoint): boolean {
  return point
    .multiplyUnsafe(GROUP_ORDER - 1n)
    .add(point)
    .is0();
}

/** a + bi in F_p^2, which matters only up to a factor in F_p. Either part may be negative. */
type Element = readonly [a: bigint, b: bigint];

const ONE: Element = [1n, 0n];

function multiply([a, b]: Element, [c, d]: Element): Element {
  const [ac, bd] = [a * c, b * d];
  return [(ac - bd) % FIELD_PRIME, ((a + b) * (c + d) - ac - bd) % FIELD_PRIME];
}

function square([a, b]: Element): Element {
  return [((a + b) * (a - b)) % FIELD_PRIME, (2n * a * b) % FIELD_PRIME];
}

/** b / a. Only a point outside the group can lead to a = 0, and that gives 0. */
function represent([a, b]: Element): bigint {
  return a === 0n ? 0n : Fp.div(Fp.create(b), Fp.create(a));
}

/** <R, Q> by Miller's algorithm. Each line is scaled by its denominators, so the loop never divides. */
export function pair(r: SakkePoint, q: SakkePoint): bigint {
  const { x: qx, y: qy } = q.toAffine();
  const { x: rx, y: ry } = r.toAffine();
  const line = ({ X, Y, Z }: SakkePoint, rise: bigint, run: bigint): Element => [
    (rise * ((qx * Z + X) % FIELD_PRIME) - run * Y) % FIELD_PRIME,
    (((run * Z) % FIELD_PRIME) * qy) % FIELD_PRIME,
  ];

  let [v, c] = [ONE, r];
  for (const bit of (GROUP_ORDER - 1n).toString(2).slice(1)) {
    const rise = (3n * (c.X + c.Z) * (c.X - c.Z)) % FIELD_PRIME;
    v = multiply(square(v), line(c, rise, (2n * c.Y * c.Z) % FIELD_PRIME));
    c = c.double();
    if (bit === "1") {
      v = multiply(v, line(c, (c.Y - ry * c.Z) % FIELD_PRIME, (c.X - rx * c.Z) % FIELD_PRIME));
      c = c.add(r);
    }
  }
  return represent(square(square(v)));
}

const DIGIT_BITS = 4n;
const DIGIT_VALUES = 16;
const EXPONENT_DIGITS = 256;

/** Row i holds g^(d 16^i) for each digit d. */
let powers: Element[][] | undefined;

function tabulatePowers(): Element[][] {
  let base: Element = [1n, PAIRED_BASE];
  return Array.from({ length: EXPONENT_DIGITS }, () => {
    // A full-size stand-in for 1, so that a zero digit costs what any other does.
    let power: Element = [FIELD_PRIME - 1n, 0n];
    const row = Array.from({ length: DIGIT_VALUES }, () => {
      const entry = power;
      power = multiply(power, base);
      return entry;
    });
    base = power;
    return row;
  });
}

/** g^exponent, with one multiplication for each digit of the exponent whatever its value. */
export function raisePairedBase(exponent: bigint): bigint {
  powers ??= tabulatePowers();
  let [result, rest] = [ONE, exponent];
  for (const row of powers) {
    result = multiply(result, row[Number(BigInt.asUintN(Number(DIGIT_BITS), rest))] ?? ONE);
    rest >>= DIGIT_BITS;
  }
  return represent(result);
}
