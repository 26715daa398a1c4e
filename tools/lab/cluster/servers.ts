// NATS and Redis, alone or in their clustered forms.
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import type { PortSupply } from "./ports.js";
import { LabProcess, type ProcessOptions } from "./process.js";
import type { Program } from "./programs.js";

export const HOST = "127.0.0.1";
export const MASTER_NAME = "mcxcast";

export interface ServerSite {
  readonly directory: string;
  readonly ports: PortSupply;
  readonly program: Program;
  /** More lines for each server's own configuration file. */
  readonly config?: string | undefined;
}

/** A server that keeps its port and its data over restarts. */
export class LabServer extends LabProcess {
  readonly port: number;
  readonly address: string;
  /** Where it keeps its data. */
  readonly dataPath: string;

  constructor(options: ProcessOptions, port: number, dataPath: string) {
    super(options);
    this.port = port;
    this.address = `${HOST}:${port}`;
    this.dataPath = dataPath;
  }

  /** Kills it, and starts it again empty. */
  async wipe(): Promise<void> {
    await this.kill();
    rmSync(this.dataPath, { recursive: true, force: true });
    mkdirSync(this.dataPath);
    await this.start();
  }
}

export async function prepareNats(site: ServerSite, count: number): Promise<LabServer[]> {
  const nodes = await Promise.all(
    Array.from({ length: count }, async () => ({
      port: await site.ports.port(),
      route: await site.ports.port(),
    })),
  );
  const routes = nodes.map(({ route }) => `"nats://${HOST}:${route}"`).join(", ");
  return nodes.map(({ port, route }, index) =>
    prepare(site, `nats-${index}`, port, ["-c"], [], (dataPath) => [
      `server_name: nats-${index}`,
      `listen: "${HOST}:${port}"`,
      `jetstream { store_dir: ${JSON.stringify(dataPath)} }`,
      count > 1 ? `cluster { name: lab, listen: "${HOST}:${route}", routes: [${routes}] }` : "",
    ]),
  );
}

/** A master, or with `masterPort` its replica. */
export async function prepareRedis(site: ServerSite, index: number, masterPort?: number): Promise<LabServer> {
  const port = await site.ports.port();
  return prepare(site, `redis-${index}`, port, [], [], (dataPath) => [
    ...redisBasics(port, dataPath),
    // Writes reach the kernel at once, which is all that surviving a kill takes.
    'save ""\nappendonly yes\nappendfsync no\nrepl-diskless-sync-delay 0',
    masterPort === undefined ? "" : `replicaof ${HOST} ${masterPort}`,
  ]);
}

export async function prepareSentinel(
  site: ServerSite,
  index: number,
  masterPort: number,
): Promise<LabServer> {
  const port = await site.ports.port();
  return prepare(site, `sentinel-${index}`, port, [], ["--sentinel"], (dataPath) => [
    ...redisBasics(port, dataPath),
    `sentinel monitor ${MASTER_NAME} ${HOST} ${masterPort} 2`,
    `sentinel down-after-milliseconds ${MASTER_NAME} 1500`,
    `sentinel failover-timeout ${MASTER_NAME} 3000`,
  ]);
}

function redisBasics(port: number, dataPath: string): string[] {
  return [`bind ${HOST}`, `port ${port}`, `dir ${JSON.stringify(dataPath)}`];
}

function prepare(
  { directory, program, config = "" }: ServerSite,
  name: string,
  port: number,
  before: readonly string[],
  after: readonly string[],
  lines: (dataPath: string) => readonly string[],
): LabServer {
  const dataPath = join(directory, name);
  const configPath = `${dataPath}.conf`;
  mkdirSync(dataPath);
  writeFileSync(configPath, [...lines(dataPath), config.replaceAll("{port}", String(port)), ""].join("\n"));
  const args = [...before, configPath, ...after];
  const options = { name, command: program.path, args, env: program.env, logPath: `${dataPath}.log` };
  return new LabServer({ ...options, isReady: () => accepts(port) }, port, dataPath);
}

/** Whether something listens on that TCP port of loopback. */
export function accepts(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(port, HOST, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on("error", () => resolve(false));
  });
}
