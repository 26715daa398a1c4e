import { execFile, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { type Browser, chromium, type Page } from "playwright-core";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { parse } from "yaml";
import { packagePath } from "../../lib/platform/package-path.js";
import { freePort } from "../../tools/lab/cluster/ports.js";
import { type LabProcess, startProcess } from "../../tools/lab/cluster/process.js";
import { ensureProgram, type Program } from "../../tools/lab/cluster/programs.js";
import type { DevAddresses } from "../../tools/lab/dev/dev.js";
import { shellBlocks } from "../support/guide.js";
import { runCommand, startCommand } from "./command-line.js";

const ALERTS = packagePath("deploy/prometheus/alerts.yaml");
const ALERT_TESTS = packagePath("deploy/prometheus/alerts.test.yaml");
const rules: { alert: string; expr: string }[] = parse(readFileSync(ALERTS, "utf8")).groups[0].rules;
const panels: { title: string; targets?: { expr: string }[] }[] = JSON.parse(
  readFileSync(packagePath("deploy/grafana/mcxcast.json"), "utf8"),
).panels;
const queries = panels.flatMap(({ title, targets = [] }) => targets.map(({ expr }) => ({ title, expr })));

const directory = mkdtempSync(join(tmpdir(), "mcxcast-observing-"));
let dev: ReturnType<typeof startCommand>;
let cluster: DevAddresses;
let promtool: Program;
let prometheus: LabProcess;
let prometheusUrl: string;

const mcxcast = (...words: string[]) => runCommand([...words, "-c", cluster.config]);
const ask = async (path: string) =>
  (await (await fetch(`${prometheusUrl}/api/v1/${path}`)).json()) as { status: string; data: never };

function runPromtool(args: string[], input = "") {
  const { status, stdout, stderr } = spawnSync(promtool.path, args, {
    input,
    encoding: "utf8",
    env: { ...process.env, ...promtool.env },
  });
  expect(status, stdout + stderr).toBe(0);
}

beforeAll(async () => {
  promtool = await ensureProgram("promtool");
  dev = startCommand(["dev", "--traffic", "--json", "--no-default-ports"]);
  cluster = JSON.parse(await dev.firstLine());

  const settings = {
    global: { scrape_interval: "2s", evaluation_interval: "2s" },
    rule_files: [ALERTS],
    scrape_configs: [
      { job_name: "any-name", static_configs: [{ targets: cluster.replicas.map(({ admin }) => admin) }] },
    ],
  };
  writeFileSync(join(directory, "prometheus.json"), JSON.stringify(settings));
  const { path, env } = await ensureProgram("prometheus");
  const listen = `127.0.0.1:${await freePort()}`;
  const args = [
    `--config.file=${directory}/prometheus.json`,
    `--storage.tsdb.path=${directory}/data`,
    `--web.listen-address=${listen}`,
  ];
  prometheus = startProcess({
    name: "prometheus",
    command: path,
    args,
    env,
    logPath: join(directory, "prometheus.log"),
  });
  prometheusUrl = `http://${listen}`;
});

afterAll(async () => {
  await Promise.all([prometheus?.kill(), dev?.interrupt()]);
  rmSync(directory, { recursive: true });
});

describe("the console", () => {
  const HOSTILE = `sip:'&lt;b&gt;<img/src=x/onerror=alert(1)>@example.org`;
  let server: ReturnType<typeof startCommand>;
  let url: string;
  let browser: Browser;
  let page: Page;
  const requested: string[] = [];
  const errors: string[] = [];
  const poll = <T>(read: () => Promise<T>) => expect.poll(read, { interval: 250, timeout: 30_000 });

  beforeAll(async () => {
    server = startCommand(["console", "--listen", "127.0.0.1:0", "-c", cluster.config]);
    const executablePath = spawnSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).stdout.trim();
    browser = await chromium.launch({
      executablePath,
      args: ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
    });
    url = await server.firstLine();
    page = await browser.newPage({ viewport: { width: 1000, height: 400 } });
    page.on("request", (sent) => requested.push(sent.url()));
    page.on("pageerror", (error) => errors.push(error.message));
    page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
    await page.goto(url);
  });

  afterAll(() => Promise.all([browser?.close(), server?.interrupt()]));

  test("shows bearers filled by their conversations, members by path, airtime and events", async () => {
    await poll(() => page.locator(".bearer").count()).toBe(cluster.bearers.length);
    for (const selector of [".bar .conversation", ".members .broadcast", ".members .unicast", "#events li"]) {
      await poll(() => page.locator(selector).count()).toBeGreaterThan(0);
    }
    await poll(() => page.locator("#figures .value").first().textContent()).toMatch(/^[1-9]\d?%$/);
    await poll(
      async () => (await page.locator("#chart polygon.saved").boundingBox())?.height,
    ).toBeGreaterThan(20);
    expect(await page.locator("#health").textContent()).toBe("Healthy");
  });

  test("follows a change without a reload, and shows users' text as text", async () => {
    await mcxcast("sessions", "create", "hostile", "--group", HOSTILE);
    await poll(() =>
      page.locator(".session", { hasText: "hostile" }).locator("bdi").allTextContents(),
    ).toEqual([HOSTILE]);
    expect(await page.locator("main img").count()).toBe(0);
    expect(errors).toEqual([]);
    expect(requested.filter((sent) => !sent.startsWith(url))).toEqual([]);
  });

  test("is read-only, serves only its own files, and answers only to its own name", async () => {
    const statusOf = async (options: object) =>
      (await once(request(url, options).end(), "response"))[0].resume().statusCode;
    expect(await statusOf({ method: "POST", path: "/state" })).toBe(405);
    expect(await statusOf({ path: "/../server.ts" })).toBe(404);
    expect(await statusOf({ path: "/state", headers: { host: "rebound.example" } })).toBe(403);
  });

  test("says so when its server stops", async () => {
    expect(await server.interrupt()).toBe(0);
    await poll(() => page.locator("#health").textContent()).toBe("Disconnected");
  });
});

describe("Prometheus", () => {
  test("every alert has a unit test, and they pass", () => {
    const tested = parse(readFileSync(ALERT_TESTS, "utf8")).tests.map(
      (entry: { alert_rule_test: { alertname: string }[] }) => entry.alert_rule_test[0]?.alertname,
    );
    expect(tested).toEqual(rules.map(({ alert }) => alert));
    runPromtool(["test", "rules", ALERT_TESTS]);
  });

  test("promtool accepts the metrics of all five services", async () => {
    expect(cluster.replicas).toHaveLength(5);
    for (const { admin } of cluster.replicas)
      runPromtool(["check", "metrics"], await (await fetch(`http://${admin}/metrics`)).text());
  });

  test("every query of the dashboard finds data", async () => {
    const withoutData = async () => {
      const empty = [];
      for (const { title, expr } of queries) {
        const { status, data } = await ask(
          `query?query=${encodeURIComponent(expr.replace(/\$__\w+/g, "5m"))}`,
        );
        if (status !== "success" || (data as { result: [] }).result.length === 0)
          empty.push(`${title}: ${expr}`);
      }
      return empty;
    };
    await expect.poll(withoutData, { timeout: 40_000, interval: 1000 }).toEqual([]);
  });

  test("every series that an alert reads exists, and none fires on a healthy cluster", async () => {
    const selectors = new Set(rules.flatMap(({ expr }) => expr.match(/mcxcast_\w+(\{[^}]*\})?/g) ?? []));
    const absent = [];
    for (const selector of selectors) {
      if (((await ask(`series?match[]=${encodeURIComponent(selector)}`)).data as []).length === 0)
        absent.push(selector);
    }
    // These two have samples only once something has gone wrong.
    expect(absent).toEqual([
      "mcxcast_replica_problems",
      expect.stringMatching(/^mcxcast_grpc_requests_total\{code/),
    ]);
    expect((await ask("metadata")).data).toHaveProperty("mcxcast_replica_problems");

    const [group] = (
      (await ask("rules")).data as { groups: { rules: { health: string; state: string }[] }[] }
    ).groups;
    expect(group?.rules.filter(({ health, state }) => health !== "ok" || state === "firing")).toEqual([]);
  });
});

test("the commands of the operating and bearer guides run as written", { timeout: 185_000 }, async () => {
  const script = `set -eo pipefail
mcxcast() { "$NODE" "$CLI" "$@"; }
${[...shellBlocks("operating"), ...shellBlocks("bearers")].join("")}`;
  const env = {
    ...process.env,
    NODE: process.execPath,
    CLI: packagePath("dist/tools/cli/main.js"),
    MCXCAST_CONFIG: cluster.config,
  };
  const { stdout } = await promisify(execFile)("bash", ["-c", script], { env, timeout: 180_000 });
  for (const text of ["Airtime saved", "bearers/north", "Floor Idle", "bearers/city"])
    expect(stdout).toContain(text);
});
