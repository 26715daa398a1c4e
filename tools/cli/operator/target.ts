import { resolve } from "node:path";
import { clientSchema } from "../../../lib/platform/config/client.js";
import { loadSections, type SettingsSource } from "../../../lib/platform/config/load.js";
import { SHARED_SECTIONS } from "../../../lib/platform/config/shared.js";
import { defaultPorts, SERVICE_NAMES } from "../../../lib/platform/service/names.js";
import {
  formatSocketAddress,
  ipFamily,
  isLoopback,
  isUnspecified,
  type SocketAddress,
} from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { note } from "../output.js";
import { Connection, type Target } from "./connection.js";
import type { ConnectionOptions } from "./connection-options.js";

export async function withConnection<T>(
  options: ConnectionOptions,
  use: (connection: Connection) => Promise<T>,
): Promise<T> {
  const connection = new Connection(readTarget(options, process.env));
  try {
    return await use(connection);
  } finally {
    connection.close();
  }
}

/** Flags win over variables, and those over the file. A service's own settings file says where it listens. */
export function readTarget(options: ConnectionOptions, env: SettingsSource["env"]): Target {
  const client = readClientSection(options, env);
  const own = client.address ? undefined : readOwnService({ file: options.config, env });
  const addresses = client.address ?? own?.addresses ?? [];
  const tls = client.tls ?? (options.tls || own?.usesTls ? {} : undefined);
  const token = client.token?.reveal().trim();
  if (token !== undefined && !/^[ -~]+$/.test(token)) {
    throw new MbmsError("TOKEN_INVALID", "the token must be one line of printable ASCII");
  }
  if (token && !tls && !addresses.every(({ host }) => isLoopback(host))) {
    note("Warning: the token crosses the network in clear. Give --tls or --ca-file.");
  }
  return { addresses: addresses.map(formatSocketAddress), token, tls, timeoutMs: client.timeout };
}

function readClientSection(options: ConnectionOptions, env: SettingsSource["env"]) {
  const path = (file: string | undefined): string | undefined => file && resolve(file);
  // As variables, flags get the same checks as the file.
  const flags = [
    ["--address", "ADDRESS", options.address],
    ["--token-file", "TOKEN_FILE", path(options.tokenFile)],
    ["--ca-file", "TLS_CA_FILE", path(options.caFile)],
    ["--client-cert-file", "TLS_CERT_FILE", path(options.clientCertFile)],
    ["--client-key-file", "TLS_KEY_FILE", path(options.clientKeyFile)],
    ["--server-name", "TLS_SERVER_NAME", options.serverName],
    ["--call-timeout", "TIMEOUT", options.callTimeout],
  ].flatMap(([flag = "", suffix, value]) =>
    value === undefined ? [] : [{ flag, variable: `MCXCAST_CLIENT_${suffix}`, value }],
  );
  // An empty variable counts as unset, which would send a script's command to another cluster.
  const empty = flags.find(({ value }) => value === "");
  if (empty) throw new MbmsError("ARGUMENT_INVALID", `${empty.flag} is empty`);
  try {
    const overrides = Object.fromEntries(flags.map(({ variable, value }) => [variable, value]));
    return loadSections({ client: clientSchema }, { file: options.config, env: { ...env, ...overrides } })
      .client;
  } catch (error) {
    if (!(error instanceof MbmsError)) throw error;
    const message = flags.reduce(
      (text, { flag, variable }) => text.replace(new RegExp(`${variable}: \\S+`), `${flag}:`),
      error.message,
    );
    throw new MbmsError(error.reason, message, { cause: error });
  }
}

function readOwnService(source: SettingsSource): { addresses: SocketAddress[]; usesTls: boolean } {
  const { grpc } = loadSections({ grpc: SHARED_SECTIONS.grpc }, source);
  const loopback = ipFamily(grpc.host) === 6 ? "::1" : "127.0.0.1";
  const host = grpc.advertiseHost ?? (isUnspecified(grpc.host) ? loopback : grpc.host);
  const ports = grpc.port ? [grpc.port] : SERVICE_NAMES.map((name) => defaultPorts(name).grpc);
  return { addresses: ports.map((port) => ({ host, port })), usesTls: grpc.tls !== undefined };
}
