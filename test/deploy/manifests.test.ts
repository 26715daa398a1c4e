import { spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { parseSection } from "../../lib/platform/config/load.js";
import { sharedSchema } from "../../lib/platform/config/shared.js";
import { VERSION } from "../../lib/platform/version.js";
import { settingsSchema as mediaSchema } from "../../services/media/settings.js";
import { render, workloadsOf } from "./kustomize.js";

const RENDERED = Object.fromEntries(
  ["base", "overlays/production", "overlays/production-multus"].map((name) => [name, render(`k8s/${name}`)]),
);
/** A custom resource, whose schema the Kubernetes models do not have. */
const isBuiltIn = ({ kind }) => kind !== "ServiceMonitor";
const selects = (selector: object, labels: object) =>
  Object.entries(selector).every(([key, value]) => labels[key] === value);

describe.each(Object.entries(RENDERED))("%s", (name, objects) => {
  const workloads = workloadsOf(objects);
  const ofKind = (wanted: string) => objects.filter(({ kind }) => kind === wanted);
  const edges = workloads.find(({ metadata }) => metadata.name === "mcxcast-media");

  test("fits the Kubernetes schemas, and is all in one namespace", () => {
    for (const object of objects.filter(isBuiltIn)) {
      const models = createRequire(import.meta.url)(`kubernetes-models/${object.apiVersion}/${object.kind}`);
      expect(() => new models[object.kind](object).validate()).not.toThrow();
    }
    expect(new Set(objects.map(({ metadata }) => metadata.namespace ?? metadata.name))).toEqual(
      new Set(["mcxcast"]),
    );
  });

  test("every container is restricted, probed and sized", () => {
    expect(workloads).toHaveLength(7);
    for (const { spec: pod } of workloads.map(({ spec }) => spec.template)) {
      expect(pod.securityContext).toMatchObject({
        runAsNonRoot: true,
        seccompProfile: { type: "RuntimeDefault" },
      });
      for (const container of pod.containers) {
        expect(container).toMatchObject({
          image: expect.stringMatching(`^(mcxcast:${VERSION}$|(nats|redis):\\d)`),
          securityContext: {
            allowPrivilegeEscalation: false,
            readOnlyRootFilesystem: true,
            capabilities: { drop: ["ALL"] },
          },
          livenessProbe: expect.any(Object),
          readinessProbe: expect.any(Object),
          resources: { requests: { cpu: expect.anything() }, limits: { memory: expect.anything() } },
        });
      }
    }
  });

  test("each Service has no ClusterIP, and leads to the ports of one workload", () => {
    for (const { spec } of ofKind("Service")) {
      const chosen = workloads.filter((workload) =>
        selects(spec.selector, workload.spec.template.metadata.labels),
      );
      expect([spec.clusterIP, chosen.length]).toEqual(["None", 1]);
      const ports = chosen[0].spec.template.spec.containers.flatMap((container) => container.ports);
      const wanted = spec.ports.map(({ name, port }) =>
        expect.objectContaining({ name, containerPort: port }),
      );
      expect(ports).toEqual(expect.arrayContaining(wanted));
    }
  });

  test("edges keep their names, and have time to drain", () => {
    const settings = parse(ofKind("ConfigMap").find(({ data }) => data["mcxcast.yaml"]).data["mcxcast.yaml"]);
    const { drainTimeout, linger } = parseSection(mediaSchema, settings.media);
    const { shutdownTimeout } = parseSection(sharedSchema, { cluster: settings.cluster }).cluster;
    expect(edges.kind).toBe("StatefulSet");
    expect(edges.spec.template.spec.terminationGracePeriodSeconds * 1000).toBeGreaterThan(
      drainTimeout + linger + shutdownTimeout + 5000,
    );
  });

  if (name === "base") return;

  test("each workload has replicas, a disruption budget and a spread; edges have addresses of their own", () => {
    for (const { spec } of workloads) {
      const own = { matchLabels: spec.template.metadata.labels };
      expect(spec.replicas).toBeGreaterThan(1);
      expect(ofKind("PodDisruptionBudget").map((budget) => budget.spec.selector)).toContainEqual(own);
      expect(spec.template.spec.topologySpreadConstraints.map(({ labelSelector }) => labelSelector)).toEqual([
        own,
        own,
      ]);
    }
    const { metadata, spec } = edges.spec.template;
    expect(spec.hostNetwork ?? metadata.annotations["k8s.v1.cni.cncf.io/networks"]).toBeTruthy();
  });

  test("the ServiceMonitor finds the admin port of all five services", () => {
    const [{ spec }] = ofKind("ServiceMonitor");
    const scraped = ofKind("Service").filter(
      (service) =>
        selects(spec.selector.matchLabels, service.metadata.labels) &&
        service.spec.ports.some((port) => port.name === spec.endpoints[0].port),
    );
    expect(scraped).toHaveLength(5);
  });
});

test("no field is misspelt, which the schemas would let pass", () => {
  const objects = Object.values(RENDERED).flat().filter(isBuiltIn);
  const kinds = new Map(objects.map(({ kind, apiVersion }) => [kind, apiVersion]));
  const folder = mkdtempSync(".cache/manifests-");
  const source = [
    ...[...kinds].map(
      ([kind, version]) => `import type { I${kind} } from "kubernetes-models/${version}/${kind}";`,
    ),
    ...new Set(objects.map((object) => `(${JSON.stringify(object, null, 1)}) satisfies I${object.kind};`)),
    "// @ts-expect-error This shows that the check works.",
    '({ apiVersion: "v1", kind: "Service", spec: { clusterIp: "None" } }) satisfies IService;',
  ];
  writeFileSync(`${folder}/objects.ts`, source.join("\n"));
  const options = ["--ignoreConfig", "--noEmit", "--skipLibCheck", "--module", "nodenext", "--lib", "es2023"];
  const { status, stdout } = spawnSync("node_modules/.bin/tsc", [...options, `${folder}/objects.ts`], {
    encoding: "utf8",
  });
  rmSync(folder, { recursive: true });
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});

test("the Dockerfile is well formed, and its image does not run as root", () => {
  const { status, stdout } = spawnSync("node_modules/.bin/dockerfile-utils", ["lint", "deploy/Dockerfile"], {
    encoding: "utf8",
  });
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
  expect(
    readFileSync("deploy/Dockerfile", "utf8")
      .split(/^FROM /m)
      .at(-1),
  ).toMatch(/^USER [1-9]\d*:/m);
  expect(readFileSync("deploy/compose.yaml", "utf8")).toContain(`image: mcxcast:${VERSION}\n`);
});
