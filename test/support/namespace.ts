import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";
import { packagePath } from "../../lib/platform/package-path.js";
import { inNamespace, runInNamespace } from "./namespace-command.js";

export * from "./namespace-command.js";

/**
 * A `describe` whose tests run in a private network namespace. Outside one it is a single test, which runs
 * this block of the file again inside. Pass `import.meta.url`, and keep set-up that binds within `body`.
 */
export function describeInNamespace(fileUrl: string, title: string, body: () => void, timeoutMs = 120_000) {
  if (inNamespace) {
    describe(title, body);
    return;
  }
  test(`${title}, in a private network namespace`, { timeout: timeoutMs + 5000 }, async () => {
    const pattern = title.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
    const vitest = packagePath("node_modules/vitest/vitest.mjs");
    const { code, stdout, stderr } = await runInNamespace(
      process.execPath,
      [vitest, "run", fileURLToPath(fileUrl), `--testNamePattern=${pattern}`],
      { cwd: packagePath("."), env: { NO_COLOR: "1" }, timeoutMs },
    );
    expect(code, stdout + stderr).toBe(0);
    expect(stdout).toMatch(/Tests +\d+ passed/);
  });
}
