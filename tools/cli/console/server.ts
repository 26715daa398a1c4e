import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, type IncomingMessage } from "node:http";
import { type AddressInfo, isIP } from "node:net";
import { packagePath } from "../../../lib/platform/package-path.js";
import { formatSocketAddress, isLoopback, type SocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import type { Connection } from "../operator/connection.js";
import { readSnapshot } from "../operator/snapshot.js";
import { Feed } from "./feed.js";

export interface ConsoleServer {
  readonly url: string;
  close(): Promise<void>;
}

type Answer = readonly [status: number, type: string, body: string];

const FILES = [
  ["/", "index.html", "text/html"],
  ["/style.css", "style.css", "text/css"],
  ["/icon.svg", "icon.svg", "image/svg+xml"],
  ["/main.js", "main.js", "text/javascript"],
  ["/chart.js", "chart.js", "text/javascript"],
  ["/elements.js", "elements.js", "text/javascript"],
] as const;

const HEADERS = {
  // Trusted Types makes the browser refuse to turn any string into markup.
  "content-security-policy":
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "x-content-type-options": "nosniff",
  "cross-origin-resource-policy": "same-origin",
  "cache-control": "no-store",
};

/** Fails at once if the cluster cannot be reached. Later outages show on the page. */
export async function serveConsole(connection: Connection, address: SocketAddress): Promise<ConsoleServer> {
  const files = new Map<string, Answer>(
    FILES.map(([path, name, type]) => [
      path,
      [200, type, readFileSync(packagePath(`tools/cli/console/page/${name}`), "utf8")],
    ]),
  );
  const feed = new Feed(connection, await readSnapshot(connection));

  async function answer({ method, url = "", headers }: IncomingMessage): Promise<Answer> {
    if (isLoopback(address.host) && !isOwnHost(headers.host ?? ""))
      return [403, "text/plain", "open it as localhost or by IP address\n"];
    if (method !== "GET" && method !== "HEAD") return [405, "text/plain", "the console is read-only\n"];
    const [path = ""] = url.split("?");
    if (path === "/state") return [200, "application/json", JSON.stringify(await feed.read())];
    return files.get(path) ?? [404, "text/plain", "the console is at /\n"];
  }

  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, (request, response) => {
    void answer(request)
      .catch((error): Answer => [500, "text/plain", messageOf(error)])
      .then(([status, type, body]) =>
        response.writeHead(status, { ...HEADERS, "content-type": `${type}; charset=utf-8` }).end(body),
      );
  });
  server.maxConnections = 128;
  try {
    await once(server.listen(address.port, address.host), "listening");
  } catch (error) {
    await feed.close();
    const message = `cannot listen on ${formatSocketAddress(address)}: ${messageOf(error)}; choose another with --listen`;
    throw new MbmsError("LISTEN_FAILED", message, { cause: error });
  }
  const { port } = server.address() as AddressInfo;
  return {
    url: `http://${formatSocketAddress({ host: address.host, port })}/`,
    close: () => {
      server.close().closeAllConnections();
      return feed.close();
    },
  };
}

/** Any other name means that a web page has pointed its own DNS name at loopback, to read ours. */
function isOwnHost(header: string): boolean {
  const host = header.replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1");
  return host.toLowerCase() === "localhost" || isIP(host) !== 0;
}
