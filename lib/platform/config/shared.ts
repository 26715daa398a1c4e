import { z } from "zod";
import { isLoopback } from "../../protocol/address.js";
import { RESOURCE_ID } from "../grpc/names.js";
import { ROLES } from "../grpc/roles.js";
import { LOG_LEVELS } from "../log.js";
import { clientTls, duration, ipAddress, port, secret, serverTls, socketAddress } from "./fields.js";

const prefix = z.string().regex(/^[\w-]{1,32}$/, "want 1 to 32 letters, digits, hyphens or underscores");
const server = socketAddress({ names: true });
const role = z.enum(ROLES).describe("What the client may do.");
const longSecret = (length: number) =>
  secret().refine(
    (value) => value.reveal().length >= length,
    `want at least ${length} characters; \`openssl rand -hex 32\` makes a good one`,
  );

const cluster = z.strictObject({
  instanceId: z
    .string()
    .regex(RESOURCE_ID, "want 1 to 63 lower-case letters, digits and hyphens")
    .optional()
    .describe(
      "Names this replica: unique within its service, and the same after a restart. Default: the host's name and the gRPC port.",
    ),
  transportSecret: longSecret(32)
    .optional()
    .describe("Seals keys on their way over NATS. `security` and `media` need the same one."),
  shutdownTimeout: duration("10s", { minMs: 100 }).describe("How long a shutdown may take, after any drain."),
});

const log = z.strictObject({
  level: z.enum(LOG_LEVELS).default("info").describe("The least level logged. The audit log ignores it."),
});

const nats = z.strictObject({
  servers: z.array(server).min(1).prefault(["127.0.0.1:4222"]).describe("The servers of one NATS cluster."),
  username: z.string().optional().describe("The user to connect as."),
  password: secret().optional().describe("That user's password."),
  token: secret().optional().describe("A token, instead of a user."),
  credentials: secret().optional().describe("A `.creds` file's JWT and seed, instead of a user."),
  tls: clientTls().optional().describe("Requires TLS. `{}` trusts the system's authorities."),
  prefix: prefix.default("mcxcast").describe("Starts every subject, stream and bucket name."),
  replicas: z
    .int()
    .min(1)
    .max(5)
    .default(1)
    .describe("JetStream copies of each stream, set when it is made."),
  maxEvents: z.int().min(1).default(100_000).describe("Events kept for clients that resume, up to 64 MiB."),
});

const sentinel = z.strictObject({
  addresses: z.array(server).min(1).describe("The Sentinels."),
  masterName: z.string().default("mcxcast").describe("The name under which they monitor the master."),
  username: z.string().optional().describe("The user to connect to the Sentinels as."),
  password: secret().optional().describe("The Sentinels' password."),
});

const redis = z.strictObject({
  address: server.prefault("127.0.0.1:6379").describe("The server, unless `sentinel` is set."),
  sentinel: sentinel.optional().describe("Finds the master through Sentinel."),
  username: z.string().optional().describe("The user to connect as. It needs `INFO` and scripting."),
  password: secret().optional().describe("That user's password."),
  database: z.int().min(0).default(0).describe("The database's number."),
  tls: clientTls()
    .optional()
    .describe("Requires TLS, also of Sentinels. `{}` trusts the system's authorities."),
  prefix: prefix.default("mcxcast").describe("Starts every key."),
  timeout: duration("1s", { minMs: 50 }).describe("How long a command may take."),
});

const tracing = z.strictObject({
  endpoint: z
    .url({ protocol: /^https?$/, error: "want a URL such as http://127.0.0.1:4318" })
    .optional()
    .describe("An OTLP/HTTP receiver, such as `http://127.0.0.1:4318`. Without one nothing is traced."),
  sampleRatio: z.number().min(0).max(1).default(1).describe("The share of new traces that is kept."),
});

const token = z.strictObject({
  name: z.string().min(1).describe("Who holds it, for the audit log."),
  role,
  token: longSecret(16).describe("What the client sends as `authorization: Bearer TOKEN`."),
});

const certificate = z.strictObject({
  commonName: z.string().min(1).describe("The common name of the certificate's subject."),
  role,
});

const grpc = z
  .strictObject({
    host: ipAddress().prefault("127.0.0.1").describe("The address to listen on."),
    port: port()
      .optional()
      .describe(
        "Default: 7101 `bearer`, 7102 `subchannel`, 7103 `media`, 7104 `notification`, 7105 `security`.",
      ),
    advertiseHost: z
      .string()
      .regex(/^[\w.:-]+$/, "want an IP address or a DNS name")
      .optional()
      .describe(
        "Where clients reach this replica. Default: `host`, or the host's name if that is a wildcard.",
      ),
    tls: serverTls().optional().describe("Serves TLS only."),
    tokens: z.array(token).default([]).describe("Clients known by a token."),
    certificates: z.array(certificate).default([]).describe("Clients known by their certificate."),
    allowInsecure: z
      .boolean()
      .default(false)
      .describe("Listens beyond loopback even without TLS or without authentication."),
  })
  .superRefine(({ host, tls, tokens, certificates, allowInsecure }, context) => {
    const refuse = (key: string, message: string) =>
      context.addIssue({ code: "custom", path: [key], message });
    if (certificates.length > 0 && !tls?.clientCa) refuse("certificates", "needs grpc.tls.clientCaFile");
    if (tls?.clientCa && tokens.length + certificates.length === 0) {
      refuse("tls", "with clientCaFile, give clients their roles in grpc.certificates");
    }
    if (new Set(tokens.map((entry) => entry.token.reveal())).size < tokens.length) {
      refuse("tokens", "two clients have the same token");
    }
    if (!isLoopback(host) && !allowInsecure && !(tls && tokens.length + certificates.length > 0)) {
      refuse(
        "host",
        `${host} is beyond loopback: set grpc.tls, and grpc.tokens or grpc.certificates; or set grpc.allowInsecure`,
      );
    }
  });

const admin = z.strictObject({
  host: ipAddress().prefault("127.0.0.1").describe("The address to listen on. It has no authentication."),
  port: port()
    .optional()
    .describe(
      "Default: 7201 `bearer`, 7202 `subchannel`, 7203 `media`, 7204 `notification`, 7205 `security`.",
    ),
});

/** The sections that every service reads. */
export const SHARED_SECTIONS = {
  cluster: cluster.prefault({}).describe("This replica's place in the cluster."),
  log: log.prefault({}).describe("Logs: JSON lines on standard error."),
  nats: nats.prefault({}).describe("The bus between services. It needs JetStream."),
  redis: redis.prefault({}).describe("The store."),
  tracing: tracing.prefault({}).describe("OpenTelemetry traces."),
  grpc: grpc.prefault({}).describe("The API. Without tokens or certificates, every client is an operator."),
  admin: admin.prefault({}).describe("HTTP: `/metrics`, `/healthz` and `/readyz`."),
};

export const sharedSchema = z.strictObject(SHARED_SECTIONS);

export type SharedSettings = z.output<typeof sharedSchema>;
