import { once } from "node:events";
import type { Command } from "commander";
import { addConnectionOptions, type ConnectionOptions } from "../operator/connection-options.js";
import { untilInterrupted } from "../operator/interrupt.js";
import { note, print } from "../output.js";

export function addConsole(program: Command): void {
  const command = program
    .command("console")
    .description("serve a live, read-only page of bearers, calls, airtime and events")
    .option("--listen <ip:port>", "where to serve it; port 0 takes a free one", "127.0.0.1:7300");
  addConnectionOptions(command).action(async (options: ConnectionOptions & { listen: string }) => {
    const { isLoopback, parseSocketAddress } = await import("../../../lib/protocol/address.js");
    const { serveConsole } = await import("../console/server.js");
    const { withConnection } = await import("../operator/target.js");
    const address = parseSocketAddress(options.listen);
    await withConnection(options, (connection) =>
      untilInterrupted(async (signal) => {
        const server = await serveConsole(connection, address);
        if (!isLoopback(address.host))
          note("Warning: the page asks for no password, and shows who is in which call.");
        print(server.url);
        if (!signal.aborted) await once(signal, "abort");
        await server.close();
      }),
    );
  });
}
