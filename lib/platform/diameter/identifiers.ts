import { randomInt } from "node:crypto";

const startS = Math.floor(Date.now() / 1000);

// The clock in the top 12 bits keeps identifiers apart across restarts (RFC 6733 §3).
let endToEndId = ((startS << 20) | randomInt(1 << 20)) >>> 0;

// A random start keeps replicas apart that share an Origin-Host and started in the same second.
let sessionNumber = randomInt(2 ** 32);

export function nextEndToEndId(): number {
  endToEndId = (endToEndId + 1) >>> 0;
  return endToEndId;
}

/** A Session-Id in the form that RFC 6733 §8.8 recommends. */
export function nextSessionId(originHost: string): string {
  sessionNumber = (sessionNumber + 1) >>> 0;
  return `${originHost};${startS};${sessionNumber}`;
}
