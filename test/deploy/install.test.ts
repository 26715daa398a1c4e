import { execFile } from "node:child_process";
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, test } from "vitest";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { EVERY_DEPLOYMENT, pack, unpack } from "./packed.js";

const directory = mkdtempSync(join(tmpdir(), "install-"));
const user = join(directory, "user");
const installed = join(user, "node_modules/mcxcast");
let tarball: string;

beforeAll(() => {
  tarball = pack(directory);
  unpack(tarball, installed);
  writeFileSync(join(user, "package.json"), '{"type": "module"}');
  copyFileSync(join(installed, "examples/call-control.js"), join(user, "example.js"));
});
afterAll(() => rmSync(directory, { recursive: true, force: true }));

async function run(cwd: string, [command, ...args]: string[], env = {}): Promise<string> {
  // npm's own variables would point an inner npm at the checkout.
  const outer = Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name),
  );
  const done = promisify(execFile)(command, args, {
    cwd,
    env: { ...Object.fromEntries(outer), ...env },
    timeout: 500_000,
  });
  return (await done.catch(({ stdout, stderr }) => Promise.reject(new Error(stdout + stderr)))).stdout;
}

test("the package has the public protos, and no test and no binary of this host", () => {
  const files = readdirSync(installed, { recursive: true }).filter(
    (file) => !file.startsWith("node_modules"),
  );
  expect(files).toContain("proto/mcxcast/v1/session.proto");
  expect(files.filter((file) => /\.test\.|\.node$|^proto\/mcxcast\/(bus|store)/.test(file))).toEqual([]);
});

test("every export loads and has types, and the example passes the type checker", async () => {
  const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
  const names = Object.keys(exports)
    .filter((name) => exports[name].endsWith(".js"))
    .map((name) => join("mcxcast", name));
  const lines = names.map(
    (name, index) => `import * as m${index} from "${name}";\nconsole.log(Object.keys(m${index}).length > 0);`,
  );
  const misuse =
    '// @ts-expect-error\nexport const wrong = () => m0.connectGrpc(m0.BearerServiceService, "").getBearer({ name: 1 });';
  writeFileSync(join(user, "all.js"), [...lines, misuse].join("\n"));
  expect(await run(user, [process.execPath, "all.js"])).toBe("true\n".repeat(names.length));
  const options =
    "--noEmit --strict --allowJs --checkJs --skipLibCheck --module nodenext --lib es2023 --types node --typeRoots";
  await run(user, [
    resolve("node_modules/.bin/tsc"),
    ...options.split(" "),
    resolve("node_modules/@types"),
    "all.js",
    "example.js",
  ]);
});

test("the example puts a call on air", async () => {
  const cluster = await startCluster({ services: [] });
  try {
    const mb2u = { address: `127.0.0.1:${await cluster.ports.port()}` };
    const bearer = { tmgi: "00000100f110", serviceAreas: [1], bitrateBps: 2_000_000, mb2u };
    const [edge] = await Promise.all([
      cluster.addReplica("media"),
      cluster.addReplica("bearer", { bearer: { bearers: { "cell-1": bearer } } }),
      cluster.addReplica("subchannel"),
    ]);
    expect(await run(user, [process.execPath, "example.js", edge.grpcAddress])).toMatch(
      /^on air: TMGI 00000100f110, 239\.192\./m,
    );
  } finally {
    await cluster.close();
  }
});

if (EVERY_DEPLOYMENT) {
  test.each([
    {
      from: "the tarball, without a compiler",
      source: () => tarball,
      env: { CC: "/bin/no-compiler" },
      native: false,
    },
    { from: "a git URL", source: () => `git+file://${resolve(".")}`, env: {}, native: true },
  ])("installed from $from, the demo works", { timeout: 900_000 }, async ({ source, env, native }) => {
    const home = join(directory, `native-${native}`);
    mkdirSync(home);
    writeFileSync(join(home, "package.json"), "{}");
    await run(home, ["npm", "install", "--prefer-offline", "--no-audit", "--no-fund", source()], env);
    expect(existsSync(join(home, "node_modules/mcxcast/dist/native/udp.node"))).toBe(native);
    expect(await run(home, ["node_modules/.bin/mcxcast", "demo", "--secure", "--fec"])).toMatch(/airtime/i);
  });
}
