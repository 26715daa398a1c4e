import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { BearerServiceService } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { ClusterServiceService } from "../../lib/api/generated/mcxcast/v1/cluster.js";
import { Key_Purpose, KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import { SessionServiceService } from "../../lib/api/generated/mcxcast/v1/session.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { ensureProgram } from "../../tools/lab/cluster/programs.js";
import { shellBlocks } from "../support/guide.js";

test("the manual's backup restores what it held, keeps newer keys, and names the newer bearer", async () => {
  const cli = await ensureProgram("redis-cli");
  const cluster = await startCluster({ services: ["bearer", "media", "security"] });
  const cwd = mkdtempSync(join(tmpdir(), "mcxcast-backup-"));
  onTestFinished(() => cluster.close().then(() => rmSync(cwd, { recursive: true })));
  const [redis] = cluster.redis;
  const env = { ...process.env, ...cli.env, CLI: cli.path, REDIS_DIR: redis.dataPath };
  const run = (block: string) =>
    execFileSync("bash", ["-ec", `redis-cli() { "$CLI" -p ${redis.port} "$@"; }\n${block}`], {
      cwd,
      env,
      stdio: "pipe",
    });
  const [backUp, restore] = shellBlocks("backup");

  const bearers = () => cluster.client(BearerServiceService);
  const keys = () => cluster.client(KeyServiceService);
  const sessions = () => cluster.client(SessionServiceService);
  const create = async (id: string, tmgi: string) => {
    const egress = { $case: "mb2u", value: { address: "127.0.0.1:9" } } as const;
    await bearers().createBearer({
      bearerId: id,
      bearer: { tmgi, serviceAreas: [1], bitrateBps: 1e6, egress },
    });
    await keys().generateKey({
      keyId: id,
      key: { purpose: Key_Purpose.MUSIK, group: `sip:${id}@example.org` },
    });
    await sessions().createSession({ sessionId: id, session: {} });
  };
  await create("older", "00000100f110");
  run(backUp);
  await create("newer", "00000200f110");
  // JetStream's copies are written a moment behind Redis.
  const watcher = await cluster.context("subchannel");
  const copied = async (bucket: string, key: string) =>
    (await watcher.bus.keyValue(bucket).get(key))?.value.toString();
  await expect.poll(() => copied("bearers", "manifest")).toContain("bearers/newer");
  await expect.poll(() => copied("secrets", "keys/newer")).toBeDefined();
  await watcher.stop();

  for (const replica of cluster.replicas("bearer").concat(cluster.replicas("security"))) await replica.stop();
  await cluster.replica("media").kill();
  await redis.kill();
  run(restore);
  await redis.start();
  await Promise.all(cluster.replicas().map((replica) => replica.start()));

  const names = (resources: { name: string }[]) => resources.map(({ name }) => name);
  expect(names((await bearers().listBearers({})).bearers)).toEqual(["bearers/older"]);
  expect(names((await sessions().listSessions({})).sessions)).toEqual(["sessions/older"]);
  await expect
    .poll(async () => names((await keys().listKeys({})).keys))
    .toEqual(expect.arrayContaining(["keys/newer", "keys/older"]));
  await expect
    .poll(async () => JSON.stringify(await cluster.client(ClusterServiceService).listReplicas({})), {
      interval: 250,
    })
    .toContain("Redis lost bearers/newer");
});
