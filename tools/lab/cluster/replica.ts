import { writeFileSync } from "node:fs";
import { get } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { stringify } from "yaml";
import { packagePath } from "../../../lib/platform/package-path.js";
import type { ServiceName } from "../../../lib/platform/service/names.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { LabProcess } from "./process.js";
import { parseSamples, type Sample, type Samples, sumOf } from "./samples.js";
import { HOST } from "./servers.js";
import type { SettingsTree } from "./settings-tree.js";

export interface ReplicaPlan {
  readonly service: ServiceName;
  readonly instanceId: string;
  readonly grpcPort: number;
  readonly adminPort: number;
  readonly settings: SettingsTree;
}

/** One `mcxcast serve`. */
export class LabReplica extends LabProcess {
  readonly service: ServiceName;
  readonly instanceId: string;
  readonly grpcAddress: string;
  readonly adminAddress: string;
  /** What it was started with. Each start reads `settingsPath` again. */
  readonly settings: SettingsTree;
  readonly settingsPath: string;

  constructor(plan: ReplicaPlan, directory: string, env?: Readonly<Record<string, string>>) {
    const { service, instanceId } = plan;
    const settingsPath = join(directory, `${instanceId}.yaml`);
    const adminAddress = `${HOST}:${plan.adminPort}`;
    super({
      name: instanceId,
      command: process.execPath,
      args: [packagePath("dist/tools/cli/main.js"), "serve", service, "--config", settingsPath],
      env,
      logPath: join(directory, `${instanceId}.log`),
      isReady: async () => (await httpGet(adminAddress, "/readyz")).status === 200,
    });
    this.service = service;
    this.instanceId = instanceId;
    this.grpcAddress = `${HOST}:${plan.grpcPort}`;
    this.adminAddress = adminAddress;
    this.settings = plan.settings;
    this.settingsPath = settingsPath;
    writeFileSync(settingsPath, stringify(plan.settings), { mode: 0o600 });
  }

  /** A request to its admin port, such as `/healthz`. */
  get(path: string): Promise<{ status: number; body: string }> {
    return httpGet(this.adminAddress, path);
  }

  async metrics(): Promise<Samples> {
    return parseSamples((await this.get("/metrics")).body);
  }

  /** The sum of a metric's samples with these labels. Throws for a name that the service does not have. */
  async metric(name: string, labels?: Sample["labels"]): Promise<number> {
    const { body } = await this.get("/metrics");
    if (
      ![name, name.replace(/_(count|sum|bucket)$/, "")].some((family) => body.includes(`# TYPE ${family} `))
    ) {
      throw new MbmsError("METRIC_NOT_FOUND", `${this.name} has no metric ${name}`);
    }
    return sumOf(parseSamples(body), name, labels);
  }
}

function httpGet(address: string, path: string): Promise<{ status: number; body: string }> {
  return new Promise((resolve, reject) => {
    get(`http://${address}${path}`, { agent: false, signal: AbortSignal.timeout(10_000) }, (response) => {
      text(response).then((body) => resolve({ status: response.statusCode ?? 0, body }), reject);
    }).on("error", reject);
  });
}
