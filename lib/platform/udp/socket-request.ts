import { isIP } from "node:net";
import { networkInterfaces } from "node:os";
import { type IpFamily, ipFamily, parseIp, type SocketAddress } from "../../protocol/address.js";
import { MbmsError, type Reason } from "../../protocol/errors.js";
import type { SocketRequest } from "./driver.js";
import { UdpError, udpError } from "./errors.js";
import type { UdpSocketOptions } from "./types.js";

const MAX_BUFFER_BYTES = 2 ** 30 - 1;

function checkRange(reason: Reason, what: string, value: number, max: number): number {
  if (!Number.isInteger(value) || value < 0 || value > max) {
    throw new MbmsError(reason, `${what} is ${value}, want a whole number from 0 to ${max}`);
  }
  return value;
}

export function checkAddress({ host, port }: SocketAddress): SocketAddress {
  return { host: parseIp(host), port: checkRange("ADDRESS_INVALID", "port", port, 65_535) };
}

function listInterfaces(): ReturnType<typeof networkInterfaces> {
  try {
    return networkInterfaces();
  } catch (error) {
    // The listing needs a descriptor of its own, and reports its errno with the sign of C.
    const errno = -Math.abs((error as NodeJS.ErrnoException).errno ?? 0);
    throw udpError("list the network interfaces", Object.assign(error as Error, { errno }));
  }
}

function resolveInterface(given: string, family: IpFamily): string {
  const wanted = isIP(given) === 0 ? undefined : parseIp(given);
  if (wanted !== undefined && family === 4 && ipFamily(wanted) === 4) return wanted;
  for (const [name, entries = []] of Object.entries(listInterfaces())) {
    const hosts = entries.map(({ address }) => parseIp(address));
    if (wanted === undefined ? name !== given : !hosts.includes(wanted)) continue;
    const found = family === 6 ? name : hosts.find((host) => ipFamily(host) === 4);
    if (found !== undefined) return found;
  }
  const quoted = JSON.stringify(given.slice(0, 64));
  throw new UdpError(
    "ENODEV",
    `cannot send IPv${family} multicast on ${quoted}: ENODEV (no such interface is up)`,
  );
}

/** Checks a caller's options once, so that both drivers refuse the same ones in the same words. */
export function toSocketRequest(options: UdpSocketOptions): SocketRequest {
  const { receiveBufferBytes = 0, sendBufferBytes = 0, urgent = false, multicast } = options;
  const address = checkAddress(options);
  return {
    ...address,
    receiveBufferBytes: checkRange("SOCKET_INVALID", "receive buffer", receiveBufferBytes, MAX_BUFFER_BYTES),
    sendBufferBytes: checkRange("SOCKET_INVALID", "send buffer", sendBufferBytes, MAX_BUFFER_BYTES),
    urgent,
    multicast: multicast && {
      ttl: checkRange("SOCKET_INVALID", "multicast TTL", multicast.ttl, 255),
      interface: resolveInterface(multicast.interface, ipFamily(address.host)),
    },
  };
}
