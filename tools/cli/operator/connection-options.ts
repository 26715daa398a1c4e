import { type Command, Option } from "commander";

export interface ConnectionOptions {
  readonly address?: string | undefined;
  readonly config?: string | undefined;
  readonly tokenFile?: string | undefined;
  readonly tls?: boolean | undefined;
  readonly caFile?: string | undefined;
  readonly clientCertFile?: string | undefined;
  readonly clientKeyFile?: string | undefined;
  readonly serverName?: string | undefined;
  readonly callTimeout?: string | undefined;
}

/** Each stands for a key of the settings file's `client` section, and wins over it and its variable. */
export function addConnectionOptions(command: Command): Command {
  const options = [
    new Option(
      "-a, --address <host:port>",
      "any one service, or several with commas (MCXCAST_CLIENT_ADDRESS)",
    ),
    new Option("-c, --config <file>", "a settings file, whose client section has these keys").env(
      "MCXCAST_CONFIG",
    ),
    new Option("--token-file <file>", "the token to send (MCXCAST_CLIENT_TOKEN)"),
    new Option("--tls", "use TLS, trusting the system's authorities"),
    new Option("--ca-file <file>", "use TLS, trusting this authority"),
    new Option("--client-cert-file <file>", "the certificate to show"),
    new Option("--client-key-file <file>", "its private key"),
    new Option("--server-name <name>", "the name that the servers' certificates must have"),
    new Option("--call-timeout <duration>", "how long to wait for each answer (default: 10s)"),
  ];
  for (const option of options) command.addOption(option.helpGroup("Connection:"));
  return command;
}
