import { once } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import { formatSocketAddress, type SocketAddress } from "../protocol/address.js";
import { MbmsError, messageOf } from "../protocol/errors.js";
import type { Metrics } from "./metrics.js";

export interface AdminOptions {
  readonly address: SocketAddress;
  readonly metrics: Metrics;
  /** Why the service is not ready, if it is not. */
  readonly notReady: () => string | undefined;
}

/** Serves `/metrics`, `/healthz` and `/readyz`. Returns the function that stops it. */
export async function serveAdmin({ address, metrics, notReady }: AdminOptions): Promise<() => void> {
  async function answer(path: string | undefined, response: ServerResponse): Promise<void> {
    switch (path) {
      // Liveness ignores dependencies: a restart cannot mend them, and would end the calls in progress.
      case "/healthz":
        return send(response, 200, "ok\n");
      case "/readyz": {
        const why = notReady();
        return send(response, why === undefined ? 200 : 503, `${why ?? "ok"}\n`);
      }
      case "/metrics":
        return send(response, 200, await metrics.render(), "text/plain; version=0.0.4");
      default:
        return send(response, 404, "try /metrics, /healthz or /readyz\n");
    }
  }

  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, (request, response) => {
    answer(request.url?.split("?")[0], response).catch((error) => send(response, 500, messageOf(error)));
  });
  server.maxConnections = 64;
  try {
    await once(server.listen(address.port, address.host), "listening");
  } catch (error) {
    const where = formatSocketAddress(address);
    throw new MbmsError("LISTEN_FAILED", `cannot listen on ${where} (admin.port): ${messageOf(error)}`);
  }
  // A failed accept, as when no descriptor is left, loses that connection and no more.
  server.on("error", () => {});
  return () => server.close().closeAllConnections();
}

function send(response: ServerResponse, status: number, body: string, type = "text/plain"): void {
  response.writeHead(status, { "content-type": `${type}; charset=utf-8` }).end(body);
}
