import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";

test("the API, settings and metrics references are those that the code gives", () => {
  const { status, stderr } = spawnSync(process.execPath, ["dist/tools/docs/main.js", "--check"], {
    encoding: "utf8",
    timeout: 50_000,
  });
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
});
