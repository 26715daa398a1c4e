import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { afterAll, afterEach, beforeAll, expect, test, vi } from "vitest";
import { parse } from "yaml";
import { ensureProgram } from "../../tools/lab/cluster/programs.js";
import { describeInNamespace, inNamespace } from "../support/namespace.js";
import { type Container, Engine } from "./containers.js";
import { render } from "./kustomize.js";
import { EVERY_DEPLOYMENT } from "./packed.js";
import { type PodContainer, startPods } from "./pods.js";

// Nothing can be fetched from inside the namespace.
if (!inNamespace && EVERY_DEPLOYMENT) beforeAll(() => ensureProgram("prometheus"));

const PATIENT = { timeout: 90_000, interval: 500 };
const LONG = { timeout: 240_000 };

async function passes({ process }: Container, probe: () => Promise<unknown>): Promise<void> {
  await vi
    .waitFor(() => process.pid && probe(), PATIENT)
    .catch((error) => {
      throw new Error(`${process.name}: ${error.message}\n${process.logs().slice(-3000)}`);
    });
  expect(process.pid, process.logs()).toBeDefined();
}

/** The command line finds all five services, and nothing is wrong. */
async function expectHealthy(bearer: Container): Promise<void> {
  await vi.waitFor(async () => {
    const { problems, replicas } = JSON.parse(await bearer.exec(["mcxcast", "status", "--json"]));
    expect([problems, replicas.length]).toEqual([[], 5]);
  }, PATIENT);
}

describeInNamespace(
  import.meta.url,
  "the packed files",
  () => {
    let engine: Engine;
    let secrets: ReturnType<typeof render>;
    beforeAll(async () => {
      engine = new Engine();
      await engine.open();
      execFileSync("k8s/make-secrets.sh", [join(engine.directory, "secrets")]);
      secrets = render(join(engine.directory, "secrets"));
    });
    afterEach(() => engine.killAll());
    afterAll(() => engine.close());

    async function apply(objects: ReturnType<typeof render>): Promise<(prefix: string) => PodContainer[]> {
      const containers = startPods(engine, objects);
      for (const container of containers) await passes(container, container.probe);
      const find = (prefix: string) => containers.filter(({ pod }) => pod.startsWith(prefix));
      await expectHealthy(find("mcxcast-bearer")[0]);
      return find;
    }

    test("start as the production overlay renders them, and pass their probes", LONG, async () => {
      const find = await apply([...render("k8s/overlays/production"), ...secrets]);
      if (!EVERY_DEPLOYMENT) return;

      // The pod of the Redis master is lost, and comes back as a replica.
      const [master, sentinel] = find("redis-0");
      const ask = (port: string, ...words: string[]) =>
        master.exec([
          "redis-cli",
          "-h",
          "redis-1.redis",
          "-p",
          port,
          "--tls",
          "--cacert",
          "/etc/secrets/tls/ca.crt",
          ...words,
        ]);
      await expect
        .poll(() => ask("26379", "sentinel", "master", "mcxcast"), PATIENT)
        .toMatch(/num-slaves\n2\nnum-other-sentinels\n2/);
      await Promise.all([master.process.kill(), sentinel.process.kill()]);
      await expect
        .poll(() => ask("26379", "sentinel", "get-master-addr-by-name", "mcxcast"), PATIENT)
        .toMatch(/^redis-[12]/);
      for (const container of [master, sentinel]) {
        container.process.launch();
        await passes(container, container.probe);
      }
      expect(master.process.logs()).toContain("MASTER <-> REPLICA sync");
      await expectHealthy(find("mcxcast-bearer")[0]);
    });

    if (!EVERY_DEPLOYMENT) return;

    test("start as the base renders them, with no secret", LONG, async () => {
      const find = await apply(render("k8s/base"));
      for (const { process } of find("mcxcast-")) expect(await process.stop()).toBe(0);
    });

    test("take media on the second interface under Multus", LONG, async () => {
      const setUp =
        "ip link add net1 type veth peer far; ip address add 192.0.2.7/24 dev net1; ip link set net1 up; ip link set far up";
      execFileSync("sh", ["-ec", `PATH=$PATH:/usr/sbin:/sbin; ${setUp}`]);
      const find = await apply([...render("k8s/overlays/production-multus"), ...secrets]);
      expect(await find("mcxcast-bearer")[0].exec(["mcxcast", "edges", "list", "--json"])).toContain(
        "192.0.2.7",
      );
    });

    test("start as the Compose file has them, and are scraped by its Prometheus", LONG, async () => {
      await engine.provide("prometheus");
      const text = readFileSync("deploy/compose.yaml", "utf8").replace(/\$\{(\w+):\?.*\}/g, (_, name) =>
        name.repeat(3),
      );
      const entrypoints = { mcxcast: ["mcxcast"], "prom/prometheus": ["prometheus"] };
      const containers = Object.entries(parse(text, { merge: true }).services).map(([name, service]) => {
        const mounts = service.volumes.map((volume: string) => {
          const [source, target] = volume.split(":");
          return [target, source.startsWith(".") ? resolve("deploy", source) : engine.volume()];
        });
        const argv = [...(entrypoints[service.image.split(":")[0]] ?? []), ...service.command];
        return {
          ...engine.run({ name, argv, env: service.environment, mounts: Object.fromEntries(mounts) }),
          service,
        };
      });
      for (const container of containers.filter(({ service }) => service.healthcheck)) {
        await passes(container, () => container.exec(container.service.healthcheck.test.slice(1)));
      }
      await expectHealthy(containers[0]);
      const scraped = async () =>
        (await (await fetch("http://127.0.0.1:9090/api/v1/query?query=sum(up)")).json()).data.result[0]
          ?.value[1];
      await expect.poll(scraped, PATIENT).toBe("5");
    });
  },
  600_000,
);
