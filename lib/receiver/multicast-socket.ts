import { createSocket, type Socket } from "node:dgram";
import { isIP } from "node:net";
import { networkInterfaces } from "node:os";
import {
  formatSocketAddress,
  type IpFamily,
  ipFamily,
  isMulticast,
  parseIp,
  type SocketAddress,
} from "../protocol/address.js";
import { MbmsError, messageOf } from "../protocol/errors.js";

/** Room for a keyframe and its repair. The kernel may grant less. */
const RECEIVE_BUFFER_OCTETS = 4 << 20;

/**
 * Binds a UDP socket before it returns, or throws: a listening report must not overtake its join. A multicast
 * address is joined on `networkInterface`, a name or an address; the default is loopback.
 */
export function openReceivingSocket(address: SocketAddress, networkInterface?: string): Socket {
  const family = ipFamily(address.host);
  const joins = isMulticast(address.host);
  const socket = createSocket({
    type: `udp${family}`,
    reuseAddr: joins,
    lookup: (host, _options, done) => done(null, host, family),
  });
  try {
    const device = joins ? findInterface(networkInterface, family) : undefined;
    let failure: Error | undefined;
    socket.on("error", (error) => {
      failure = error;
    });
    // Bound to the group itself, the socket hears no other group on the same port.
    const scope = device && family === 6 ? `%${device.name}` : "";
    socket.bind({ address: address.host + scope, port: address.port, exclusive: true });
    if (failure) throw failure;
    if (device) socket.addMembership(address.host, family === 4 ? device.address : `::${scope}`);
    socket.setRecvBufferSize(RECEIVE_BUFFER_OCTETS);
    return socket;
  } catch (cause) {
    socket.close();
    const what = `cannot ${joins ? "join" : "listen on"} ${formatSocketAddress(address)}`;
    throw new MbmsError("SOCKET_FAILED", `${what}: ${messageOf(cause)}`, { cause });
  }
}

function findInterface(wanted: string | undefined, family: IpFamily): { name: string; address: string } {
  const interfaces = Object.entries(networkInterfaces());
  const wantedIp = wanted !== undefined && isIP(wanted) !== 0 ? parseIp(wanted) : undefined;
  for (const [name, addresses = []] of interfaces) {
    const matches =
      wanted === undefined
        ? addresses.some(({ internal }) => internal)
        : name === wanted || addresses.some(({ address }) => address === wantedIp);
    const own = addresses.find((entry) => entry.family === `IPv${family}`);
    if (matches && own) return { name, address: own.address };
  }
  const names = interfaces.map(([name]) => name).join(", ");
  throw new Error(
    `no interface ${JSON.stringify(wanted ?? "loopback")} with IPv${family} is up; there are: ${names}`,
  );
}
