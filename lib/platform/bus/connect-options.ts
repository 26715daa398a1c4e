import { type ConnectionOptions, credsAuthenticator } from "nats";
import { formatSocketAddress } from "../../protocol/address.js";
import type { SharedSettings } from "../config/shared.js";

export function connectOptions(settings: SharedSettings["nats"], clientName: string): ConnectionOptions {
  const { servers, username, password, token, credentials, tls, prefix } = settings;
  return {
    name: clientName,
    servers: servers.map(formatSocketAddress),
    inboxPrefix: `${prefix}.inbox`,
    // The Bus reconnects. The client would hold messages back meanwhile, and send them stale.
    reconnect: false,
    ignoreClusterUpdates: true,
    timeout: 1000,
    // A frozen server is given up after 1.5 to 2 s.
    pingInterval: 500,
    maxPingOut: 3,
    noAsyncTraces: true,
    ...(username !== undefined && { user: username }),
    ...(password && { pass: password.reveal() }),
    ...(token && { token: token.reveal() }),
    ...(credentials && { authenticator: credsAuthenticator(Buffer.from(`${credentials.reveal()}\n`)) }),
    ...(tls && {
      tls: {
        ...(tls.ca && { ca: tls.ca.toString() }),
        ...(tls.cert && tls.key && { cert: tls.cert.toString(), key: tls.key.toString() }),
        ...(tls.servername && { servername: tls.servername }),
      },
    }),
  };
}
