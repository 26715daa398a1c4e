import { isIP } from "node:net";
import ipaddr from "ipaddr.js";
import { MbmsError } from "./errors.js";

/** A transport address. `host` is an IP literal in the spelling of `parseIp`, unless stated otherwise. */
export interface SocketAddress {
  readonly host: string;
  readonly port: number;
}

export type IpFamily = 4 | 6;

/** Checks an IP literal and returns its one spelling (RFC 5952), so that equal addresses compare equal. */
export function parseIp(text: string): string {
  if (isIP(text) === 0 || text.includes("%")) {
    throw new MbmsError("ADDRESS_INVALID", `${JSON.stringify(text.slice(0, 64))} is not an IP address`);
  }
  return ipaddr.process(text).toString();
}

export function ipFamily(host: string): IpFamily {
  return host.includes(":") ? 6 : 4;
}

/** The 4 or 16 octets of an IP literal. */
export function encodeIp(host: string): Buffer {
  return Buffer.from(ipaddr.parse(host).toByteArray());
}

export function decodeIp(bytes: Uint8Array): string {
  if (bytes.length !== 4 && bytes.length !== 16) {
    throw new MbmsError("ADDRESS_MALFORMED", `IP address has ${bytes.length} octets, want 4 or 16`);
  }
  return ipaddr.fromByteArray([...bytes]).toString();
}

export function isMulticast(host: string): boolean {
  return ipaddr.parse(host).range() === "multicast";
}

export function isUnspecified(host: string): boolean {
  return host === "0.0.0.0" || host === "::";
}

export function isLoopback(host: string): boolean {
  return host === "localhost" || (isIP(host) !== 0 && ipaddr.process(host).range() === "loopback");
}

/** Reads `192.0.2.1:5004` or `[2001:db8::1]:5004`. With `names`, the host may also be a DNS name. */
export function parseSocketAddress(text: string, { names = false } = {}): SocketAddress {
  const [, bracketed, bare, digits] = /^(?:\[([^\]]+)\]|([^:[\]]+)):(\d{1,5})$/.exec(text) ?? [];
  const host = bracketed ?? bare;
  const port = Number(digits);
  if (host === undefined || port > 65535) {
    const got = JSON.stringify(text.slice(0, 80));
    throw new MbmsError("ADDRESS_INVALID", `${got} is not HOST:PORT, such as 127.0.0.1:5004 or [::1]:5004`);
  }
  const isName = names && /^[\w.-]+$/.test(host) && /[a-z]/i.test(host);
  return { host: isName ? host : parseIp(host), port };
}

export function formatSocketAddress({ host, port }: SocketAddress): string {
  return ipFamily(host) === 6 ? `[${host}]:${port}` : `${host}:${port}`;
}
