import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { SessionServiceService } from "../../lib/api/generated/mcxcast/v1/session.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";

test("a request that was given up while its edge was frozen takes no effect when it wakes", async () => {
  const cluster = await startCluster({ services: ["media"], replicas: { media: 2 } });
  onTestFinished(() => cluster.close());
  const [awake, frozen] = [0, 1].map((index) => cluster.client(SessionServiceService, index));
  const create = (client, sessionId, options?) =>
    client.createSession({ sessionId, edge: "edges/media-1", session: {} }, options);
  await create(frozen, "before");
  await create(awake, "forwarded-before");

  const edge = cluster.replica("media", 1);
  edge.freeze();
  await expect(create(frozen, "direct", { timeoutMs: 200 })).rejects.toThrow();
  await expect(create(awake, "forwarded")).rejects.toThrow();
  edge.thaw();

  await expect.poll(() => create(frozen, "after").catch(() => undefined)).toBeDefined();
  await sleep(200);
  const { sessions } = await awake.listSessions({});
  expect(sessions.map(({ name }) => name)).toEqual([
    "sessions/after",
    "sessions/before",
    "sessions/forwarded-before",
  ]);
});
