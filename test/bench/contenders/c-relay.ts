import { readFileSync, writeFileSync } from "node:fs";
import { startProcess } from "../../../tools/lab/cluster/process.js";
import { until } from "../../../tools/lab/until.js";
import { pin, type Rig } from "../rig.js";
import type { Contender, Stream } from "../traffic.js";

/** The C relay with the edge's layout: copies that share a port there share one here. */
export async function startCRelay(
  rig: Rig,
  edgeStreams: readonly Stream[],
  pollUs: number,
): Promise<Contender> {
  const name = pollUs > 0 ? "C relay, polling" : "C relay";
  const edgePorts = edgeStreams.map(({ copies }) => [...new Set(copies.map(({ port }) => port))]);
  const plan = edgeStreams.map(
    (stream, id) => `${stream.firstHost} ${Number(stream.broadcast)} ${edgePorts[id].length}`,
  );
  const base = `${rig.directory}/relay-${pollUs}`;
  writeFileSync(`${base}.plan`, `${plan.length}\n${plan.join("\n")}\n`);
  writeFileSync(`${base}.ports`, "");
  const relay = startProcess({
    name,
    command: "sh",
    args: [
      "-c",
      'exec "$1" "$2" < "$3.plan" > "$3.ports"',
      "sh",
      `${rig.directory}/relay`,
      String(pollUs),
      base,
    ],
    logPath: `${base}.log`,
  });
  rig.defer(() => relay.kill());
  const printed = () => readFileSync(`${base}.ports`, "utf8");
  await until(
    () => printed().endsWith("\n"),
    () => `the C relay's ports; see ${base}.log`,
  );
  const pid = relay.pid ?? 0;
  pin(pid, rig.relayCore);

  const ports = printed().trim().split(" ").map(Number);
  const portFor = new Map(edgePorts.flat().map((port, index) => [port, ports[index]]));
  const streams = edgeStreams.map((stream) => ({
    ...stream,
    copies: stream.copies.map(({ host, port }) => ({ host, port: portFor.get(port) ?? 0 })),
  }));
  return { name, pid, streams };
}
