import { once } from "node:events";
import { connect } from "node:net";
import type { SocketAddress } from "../../protocol/address.js";

/**
 * The first of the servers to send its INFO line, which precedes TLS. When the client library times out on a
 * frozen server it leaves the socket open, so after one timeout we find a live server ourselves.
 */
export async function firstToGreet(
  servers: readonly SocketAddress[],
  timeoutMs: number,
): Promise<SocketAddress> {
  const signal = AbortSignal.timeout(timeoutMs);
  const attempts = servers.map((server) => ({ server, socket: connect(server).on("error", () => {}) }));
  try {
    return await Promise.any(
      attempts.map(({ server, socket }) => once(socket, "data", { signal }).then(() => server)),
    );
  } catch {
    throw new Error(`no answer in ${timeoutMs} ms`);
  } finally {
    for (const { socket } of attempts) socket.destroy();
  }
}
