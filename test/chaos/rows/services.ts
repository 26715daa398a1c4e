// The four control services, killed or restarted.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { BearerServiceService } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { Key_Purpose, KeyServiceService } from "../../../lib/api/generated/mcxcast/v1/key.js";
import { NotificationServiceService } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { connectToAny } from "../../../tools/lab/scenario/failover.js";
import { retried } from "../scene.js";

const CONTROL_SERVICES = ["bearer", "subchannel", "notification", "security"];
const ROUNDS = 4;

/** For each service with a method that creates: how to call it, and how to count what it made. */
const CREATIONS = {
  bearer: {
    definition: BearerServiceService,
    create: (client, requestId) =>
      client.createBearer({
        requestId,
        bearer: { serviceAreas: [99], bitrateBps: 1e6, egress: { $case: "mb2c", value: {} } },
      }),
    count: async (client) => (await client.listBearers({ pageSize: 1000 })).bearers.length,
  },
  notification: {
    definition: NotificationServiceService,
    create: (client, requestId) =>
      client.createUser({ requestId, user: { uri: `sip:${requestId}@example.org`, serviceAreas: [98] } }),
    count: async (client) => (await client.listUsers({ pageSize: 1000 })).users.length,
  },
  security: {
    definition: KeyServiceService,
    create: (client, requestId) =>
      client.generateKey({
        requestId,
        key: { purpose: Key_Purpose.MUSIK, group: `sip:${requestId}@example.org` },
      }),
    count: async (client) => (await client.listKeys({ pageSize: 1000 })).keys.length,
  },
};

/** Creates resources with retries, and checks at the end that each request made exactly one. */
async function creator(scene, service) {
  const creation = CREATIONS[service];
  if (!creation) return { create: () => sleep(0), check: () => 0 };
  const client = connectToAny(
    creation.definition,
    scene.cluster.replicas(service).map(({ grpcAddress }) => grpcAddress),
  );
  const before = await creation.count(client);
  let requests = 0;
  return {
    async create() {
      const requestId = `request-${++requests}`;
      const { name } = await retried(() => creation.create(client, requestId));
      assert.equal((await retried(() => creation.create(client, requestId))).name, name);
    },
    async check() {
      assert.equal(
        (await retried(() => creation.count(client))) - before,
        requests,
        `${service}: not one effect per request`,
      );
      client.close();
      return requests;
    },
  };
}

async function finish(scene) {
  await Promise.all(scene.calls.map((call) => call.untilPath("BROADCAST")));
  const lost = await scene.stop();
  assert.equal(lost, 0);
  await scene.assertNothingLeaks();
  return lost;
}

function killed(service) {
  return {
    fault: `Every replica of \`${service}\` killed, ${ROUNDS} times, amid requests`,
    async run(scene, random) {
      const replicas = scene.cluster.replicas(service);
      const { create, check } = await creator(scene, service);
      let recoveryMs = 0;
      for (let round = 0; round < ROUNDS; round++) {
        const work = Promise.all([create(), scene.untilNewCallMaps()]);
        work.catch(() => {});
        await sleep(random() * 30);
        await Promise.all(replicas.map((replica) => replica.kill()));
        const startMs = performance.now();
        await Promise.all([work, ...replicas.map((replica) => replica.start())]);
        await scene.untilNewCallMaps();
        recoveryMs = Math.max(recoveryMs, performance.now() - startMs);
      }
      await check();
      await scene.addCall({ members: 2 });
      return { lost: await finish(scene), recoveryMs };
    },
  };
}

export const SERVICE_ROWS = [
  ...CONTROL_SERVICES.map(killed),
  {
    fault: "Rolling restart of the control services",
    async run(scene) {
      const creators = await Promise.all(Object.keys(CREATIONS).map((service) => creator(scene, service)));
      let rolling = true;
      let slowestMs = 0;
      const work = (async () => {
        for (let round = 0; rolling && round < 40; round++) {
          const startMs = performance.now();
          await Promise.all([...creators.map(({ create }) => create()), scene.untilNewCallMaps()]);
          slowestMs = Math.max(slowestMs, performance.now() - startMs);
          await sleep(250);
        }
      })();
      work.catch(() => {});
      for (const replica of CONTROL_SERVICES.flatMap((service) => scene.cluster.replicas(service))) {
        assert.equal(await replica.stop(), 0, `${replica.name} did not stop cleanly`);
        await replica.start();
      }
      rolling = false;
      await work;
      const requests = (await Promise.all(creators.map(({ check }) => check()))).reduce(
        (sum, count) => sum + count,
      );
      return { lost: await finish(scene), recoveryMs: slowestMs, note: `${requests} requests, none failed` };
    },
  },
];
