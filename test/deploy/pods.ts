// What a kubelet would make of rendered workloads. Each pod gets a loopback address of its own.
import { once } from "node:events";
import { connect } from "node:net";
import type { Container, Engine } from "./containers.js";
import { type render, workloadsOf } from "./kustomize.js";

type Objects = ReturnType<typeof render>;

export interface PodContainer extends Container {
  readonly pod: string;
  readonly address: string;
  /** Rejects unless its startup, liveness and readiness probes all pass. */
  probe(): Promise<void>;
}

/** Our services listen on every address, so only one replica of each fits in the one network. */
export function startPods(engine: Engine, objects: Objects): PodContainer[] {
  const pods = workloadsOf(objects).flatMap(({ kind, metadata, spec }, workload) => {
    const count = metadata.name.startsWith("mcxcast-") ? 1 : (spec.replicas ?? 1);
    return Array.from({ length: count }, (_, index) => ({
      name: `${metadata.name}-${kind === "StatefulSet" ? index : "7d4b9c6f58-x2x9k"}`,
      address: `127.0.${workload + 1}.${index + 1}`,
      spec,
    }));
  });
  const hosts = objects
    .filter(({ kind }) => kind === "Service")
    .flatMap(({ metadata: { name: service }, spec: { selector } }) =>
      pods
        .filter(({ spec }) =>
          Object.entries(selector).every(([key, value]) => spec.template.metadata.labels[key] === value),
        )
        .map(
          ({ name, address, spec }) =>
            `${address} ${spec.serviceName === service ? `${name}.${service}` : ""} ${service}`,
        ),
    );

  function dataOf(kind: string, name: string): Record<string, string> | undefined {
    const data = objects.find((object) => object.kind === kind && object.metadata.name === name)?.data;
    if (!data || kind !== "Secret") return data;
    return Object.fromEntries(
      Object.entries<string>(data).map(([key, value]) => [key, Buffer.from(value, "base64").toString()]),
    );
  }

  return pods.flatMap(({ name: pod, address, spec }) => {
    const volumes = new Map<string, string>();
    for (const { metadata } of spec.volumeClaimTemplates ?? []) volumes.set(metadata.name, engine.volume());
    for (const { name, configMap, secret } of spec.template.spec.volumes ?? []) {
      const files = configMap ? dataOf("ConfigMap", configMap.name) : dataOf("Secret", secret.secretName);
      volumes.set(name, engine.volume(needed(files, `the volume ${name} of ${pod}`)));
    }

    function variable({ name, value, valueFrom }): [string, string][] {
      if (!valueFrom) return [[name, value]];
      const { fieldRef, secretKeyRef } = valueFrom;
      const found = fieldRef
        ? { "metadata.name": pod, "status.podIP": address }[fieldRef.fieldPath]
        : dataOf("Secret", secretKeyRef.name)?.[secretKeyRef.key];
      return found === undefined && secretKeyRef?.optional
        ? []
        : [[name, needed(found, `${name} of ${pod}`)]];
    }

    return spec.template.spec.containers.map((given): PodContainer => {
      const container = engine.run(
        {
          name: `${pod}-${given.name}`,
          argv: [...(given.command ?? ["mcxcast"]), ...(given.args ?? [])].map((word) =>
            word.replaceAll("$$", "$"),
          ),
          env: Object.fromEntries((given.env ?? []).flatMap(variable)),
          mounts: Object.fromEntries(
            given.volumeMounts.map(({ name, mountPath }) => [mountPath, needed(volumes.get(name), name)]),
          ),
        },
        hosts,
      );
      const portOf = ({ port }) =>
        needed(
          given.ports.find(({ name }) => name === port),
          `the port ${port}`,
        ).containerPort;

      async function probe(): Promise<void> {
        for (const { httpGet, tcpSocket, exec } of [
          given.startupProbe,
          given.livenessProbe,
          given.readinessProbe,
        ].filter(Boolean)) {
          if (exec) await container.exec(exec.command);
          if (tcpSocket) {
            const socket = connect(portOf(tcpSocket), address);
            await once(socket, "connect").finally(() => socket.destroy());
          }
          if (httpGet) {
            const response = await fetch(`http://${address}:${portOf(httpGet)}${httpGet.path}`);
            const body = await response.text();
            if (!response.ok) throw new Error(`${httpGet.path}: ${body}`);
          }
        }
      }
      return { ...container, pod, address, probe };
    });
  });
}

function needed<T>(value: T | undefined, what: string): T {
  if (value === undefined) throw new Error(`nothing provides ${what}`);
  return value;
}
