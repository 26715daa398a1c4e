import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { pino } from "pino";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { Bearer, BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { Bus } from "../../lib/platform/bus/bus.js";
import { clientTls } from "../../lib/platform/config/fields.js";
import { parseSection } from "../../lib/platform/config/load.js";
import { sharedSchema } from "../../lib/platform/config/shared.js";
import { connectGrpc } from "../../lib/platform/grpc/client.js";
import { silentLogger } from "../../lib/platform/log.js";
import { Metrics } from "../../lib/platform/metrics.js";
import { Store } from "../../lib/platform/store/store.js";
import { type Cluster, startCluster } from "../../tools/lab/cluster/cluster.js";
import { mergeSettings } from "../../tools/lab/cluster/settings-tree.js";
import { createAuthority } from "../support/pki.js";

const directory = mkdtempSync(join(tmpdir(), "doors-"));
const authority = createAuthority(directory);
const stranger = createAuthority(directory, "stranger");
const { caFile } = authority;
const server = authority.issue("server");
const named = authority.issue("named", "DNS:api.test");
const alice = authority.issue("alice");
const tls = { caFile, ...alice };
const TOKENS = ["viewer", "call-control", "operator"].map((role) => ({
  name: `the-${role}`,
  role,
  token: `${role}-0123456789abcdef`,
}));

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({
    services: [],
    natsConfig: `authorization { user: mcx, password: nats-pass }
      tls { cert_file: "${server.certFile}", key_file: "${server.keyFile}", ca_file: "${caFile}", verify: true }`,
    redisConfig: `port 0\ntls-port {port}\ntls-cert-file ${server.certFile}\ntls-key-file ${server.keyFile}
      tls-ca-cert-file ${caFile}\nuser default off\nuser mcx on >redis-pass ~mcxcast:* +@all -@dangerous +info`,
    settings: {
      nats: { username: "mcx", password: "nats-pass", tls },
      redis: { username: "mcx", password: "redis-pass", tls },
    },
  });
});
afterAll(async () => {
  await cluster?.close();
  rmSync(directory, { recursive: true });
});

describe("NATS and Redis", () => {
  test("take credentials and TLS", async () => {
    const { bus, store } = await cluster.context("bearer");
    expect(await bus.keyValue("marks").compareAndSet("a", Buffer.of(1), undefined)).toBe(true);
    expect(await store.command(["INCR", store.key("a")])).toBe(1);
  });

  test.each([
    ["a wrong password", { password: "hunter2" }, /Authorization|WRONGPASS/],
    ["a server from another authority", { tls: { caFile: stranger.caFile } }, /certificate/],
    ["a server of another name", { tls: { serverName: "other.test" } }, /other\.test/],
  ])("stay unconnected with %s, and say why", async (_, change, why) => {
    const shared = parseSection(
      sharedSchema,
      mergeSettings(cluster.settings, { nats: change, redis: change }),
    );
    const bus = new Bus(shared.nats, {
      name: "test",
      instanceId: "a",
      log: silentLogger,
      metrics: new Metrics("test"),
    });
    for (const dependency of [bus, new Store(shared.redis, silentLogger)]) {
      dependency.open();
      await expect.poll(() => dependency.failure).toMatch(why);
      expect(dependency.failure).not.toContain("hunter2");
      await dependency.close();
    }
  });
});

describe("gRPC", () => {
  const logged: Record<string, unknown>[] = [];
  const log = pino({ level: "error" }, { write: (line) => logged.push(JSON.parse(line)) });

  async function serve(grpc: object): Promise<string> {
    const echo = (role: string) => ({
      role,
      handle: (_, { caller }) => Bearer.fromPartial({ name: "bearers/a", stateDetail: caller.name }),
    });
    const handlers = {
      ...Object.fromEntries(Object.keys(BearerServiceService).map((name) => [name, echo("operator")])),
      getBearer: echo("viewer"),
      updateBearer: echo("call-control"),
    };
    const start = ({ serveGrpc }) => serveGrpc(BearerServiceService, handlers);
    return (await cluster.context("bearer", undefined, { shared: { grpc }, log, start })).grpcAddress;
  }

  /** What a client gets from an RPC for viewers, one for call control and one for operators. */
  async function outcomes(address: string, token?: string, tlsSettings?: object): Promise<string[]> {
    const client = connectGrpc(BearerServiceService, address, {
      token,
      tls: tlsSettings && parseSection(clientTls(), tlsSettings),
    });
    const calls = [
      client.getBearer({}),
      client.updateBearer({}),
      client.createBearer({ bearer: { tmgi: "private" } }),
    ];
    const results = await Promise.all(
      calls.map((call) =>
        call.then(
          ({ stateDetail }) => stateDetail,
          ({ reason }) => reason,
        ),
      ),
    );
    client.close();
    return results;
  }
  const thrice = (result: string) => [result, result, result];

  test("tokens give roles, and changes are logged with who made them", async () => {
    const address = await serve({ tls: server, tokens: TOKENS });
    const as = (token?: string) => outcomes(address, token, { caFile });
    expect(await as()).toEqual(thrice("CALLER_UNAUTHENTICATED"));
    expect(await as("operator-0123456789abcdeF")).toEqual(thrice("CALLER_UNAUTHENTICATED"));
    expect(await as(TOKENS[0].token)).toEqual(["the-viewer", "ROLE_DENIED", "ROLE_DENIED"]);
    expect(await as(TOKENS[1].token)).toEqual(["the-call-control", "the-call-control", "ROLE_DENIED"]);
    expect(await as(TOKENS[2].token)).toEqual(thrice("the-operator"));
    expect(await outcomes(address, TOKENS[2].token)).toEqual(thrice("SERVICE_UNAVAILABLE"));

    const created = logged.filter(({ audit, method }) => audit && method === "CreateBearer");
    expect(created.map(({ caller, result, resource }) => [caller, result, resource]).slice(-2)).toEqual([
      ["the-call-control", "ROLE_DENIED", undefined],
      ["the-operator", "OK", "bearers/a"],
    ]);
    expect(JSON.stringify(logged)).not.toMatch(/GetBearer|private|0123456789abcde/);
  });

  test("certificates give roles, and only those of our authority", async () => {
    const certificates = [{ commonName: "alice", role: "call-control" }];
    const address = await serve({ tls: { ...named, clientCaFile: caFile }, certificates });
    const as = (issued?: object) =>
      outcomes(address, undefined, { caFile, serverName: "api.test", ...issued });
    expect(await as(alice)).toEqual(["alice", "alice", "ROLE_DENIED"]);
    expect(await as(server)).toEqual(thrice("CALLER_UNAUTHENTICATED"));
    expect(await as(stranger.issue("alice"))).toEqual(thrice("SERVICE_UNAVAILABLE"));
    expect(await as()).toEqual(thrice("SERVICE_UNAVAILABLE"));
    expect(await outcomes(address, undefined, tls)).toEqual(thrice("SERVICE_UNAVAILABLE"));
  });

  test("buf curl finds its way by reflection, given a token, and reads ErrorInfo", async () => {
    const address = await serve({ tokens: TOKENS });
    const curl = (method: string, ...more: string[]) =>
      promisify(execFile)("node_modules/.bin/buf", [
        ...["curl", "--protocol", "grpc", "--http2-prior-knowledge", ...more],
        `http://${address}/mcxcast.v1.BearerService/${method}`,
      ]).then(
        ({ stdout }) => stdout,
        ({ stderr }) => stderr,
      );
    const header = ["--reflect-header", "*", "-H", `authorization: Bearer ${TOKENS[0].token}`];
    expect(await curl("GetBearer", ...header)).toContain('"stateDetail": "the-viewer"');
    expect(await curl("DeleteBearer", ...header)).toMatch(/permission_denied.*google.rpc.ErrorInfo/s);
    expect(await curl("GetBearer")).toContain("failed to find service");
  });
});
