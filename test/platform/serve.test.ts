import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { credentials, makeClientConstructor } from "@grpc/grpc-js";
import { service as healthDefinition } from "grpc-health-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { EventServiceService } from "../../lib/api/generated/mcxcast/v1/event.js";
import { SubchannelServiceService } from "../../lib/api/generated/mcxcast/v1/subchannel.js";
import { type Cluster, startCluster } from "../../tools/lab/cluster/cluster.js";
import { accepts } from "../../tools/lab/cluster/servers.js";

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ services: [] });
});
afterAll(() => cluster.close());

function mcxcast(args: string[], env = {}): Promise<{ code?: number; stdout: string; stderr: string }> {
  const options = { cwd: cluster.directory, env: { ...process.env, ...env } };
  return promisify(execFile)(
    process.execPath,
    [join(process.cwd(), "dist/tools/cli/main.js"), ...args],
    options,
  ).catch((failure) => failure);
}

async function grpcHealth(address: string): Promise<string> {
  const client = new (makeClientConstructor(healthDefinition, "Health"))(
    address,
    credentials.createInsecure(),
  );
  const { status } = await promisify(client.check).call(client, { service: "" });
  client.close();
  return status;
}

test("a service starts without NATS and Redis, becomes ready with them, and stops cleanly", async () => {
  const servers = [...cluster.nats, ...cluster.redis];
  await Promise.all(servers.map((server) => server.kill()));
  const ready = cluster.addReplica("subchannel");
  await expect
    .poll(() => cluster.replica().get("/readyz"))
    .toMatchObject({ status: 503, body: expect.stringMatching(/nats.*REFUSED/) });
  const replica = cluster.replica();
  expect((await replica.get("/healthz")).status).toBe(200);
  expect(await grpcHealth(replica.grpcAddress)).toBe("NOT_SERVING");
  await expect(
    cluster.client(SubchannelServiceService).listLeases({ parent: "pools/-" }),
  ).rejects.toMatchObject({ reason: "STORE_UNAVAILABLE" });

  await Promise.all(servers.map((server) => server.start()));
  await ready;
  await expect.poll(() => grpcHealth(replica.grpcAddress)).toBe("SERVING");
  expect(await replica.metric("mcxcast_replica_dependency_up")).toBe(2);

  const second = await mcxcast(["serve", "subchannel"], { MCXCAST_CONFIG: replica.settingsPath });
  expect(second).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^mcxcast: cannot listen on .*EADDRINUSE.*\n$/),
  });

  const watch = cluster.client(EventServiceService).watchEvents({});
  await watch.next();
  const ended = watch.next().catch((error) => error);
  expect(await replica.stop()).toBe(0);
  expect(await ended).toMatchObject({ reason: "SERVICE_UNAVAILABLE", message: "this replica is stopping" });
  const messages = replica
    .logs()
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line).msg);
  expect(messages).toEqual(expect.arrayContaining(["started", "ready", "stopping"]));
});

test("config check names each mistake, also in a service's own section", async () => {
  writeFileSync(join(cluster.directory, "bad.yaml"), "log:\n  levle: info\nmedia:\n  ports: 5\n");
  const { code, stderr } = await mcxcast(["config", "check", "bad.yaml"]);
  expect(code).toBe(1);
  expect(stderr).toMatch(
    /^mcxcast: bad.yaml:2: log.levle: .* level\?\nmcxcast: bad.yaml:4: media.ports: .*\n$/,
  );
});

test("a cluster's processes end when its parent is killed", async () => {
  const script = `const { startCluster } = await import("./dist/tools/lab/cluster/cluster.js");
    const { nats, redis, directory } = await startCluster({ services: [] });
    redis[0].freeze();
    console.log(JSON.stringify({ directory, ports: [nats[0].port, redis[0].port] }));`;
  const parent = spawn(process.execPath, ["--input-type=module", "-e", script], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  const { directory, ports } = JSON.parse(String(await once(parent.stdout, "data")));
  const listening = () => Promise.all(ports.map(accepts));
  expect(await listening()).toEqual([true, true]);
  parent.kill("SIGKILL");
  await expect.poll(listening).toEqual([false, false]);
  rmSync(directory, { recursive: true });
});
