import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packagePath } from "../../lib/platform/package-path.js";
import { DEFAULT_CLIP } from "../../tools/lab/media/input.js";
import { shellBlocks } from "../support/guide.js";
import { runInNamespace } from "../support/namespace.js";
import { decodedFrames } from "./capture.js";
import { CLI, scratch } from "./run-demo.js";

test("the guide's commands, as written, send video to two ffmpeg receivers", {
  timeout: 150_000,
}, async () => {
  const [firstTerminal, ...secondTerminal] = shellBlocks("getting-started");
  const directory = scratch();
  const script = `set -eo pipefail
mcxcast() { exec "$NODE" "$CLI" "$@"; }
{ ${firstTerminal} } > "$TMPDIR/dev.out" & dev=$!
trap 'kill $dev' EXIT
trap 'exit 1' TERM
disown
until grep -qs Ready "$TMPDIR/dev.out"; do kill -0 $dev; sleep 0.1; done
${secondTerminal.join("")}
eval "$(grep 'export MCXCAST_CONFIG' "$TMPDIR/dev.out")"
"$NODE" "$CLI" bearers list --json > bearers.json
pwd`;
  const env = { NODE: process.execPath, CLI, TMPDIR: directory };
  const { code, stdout, stderr } = await runInNamespace("bash", ["-c", script], {
    cwd: packagePath("."),
    env,
  });
  expect(code, stdout + stderr).toBe(0);

  const workDirectory = stdout.trim().split("\n").at(-1) ?? "";
  const frames = await decodedFrames(DEFAULT_CLIP);
  expect(frames).toHaveLength(200);
  expect(await decodedFrames(join(workDirectory, "ann.h264"))).toEqual(frames);
  expect(await decodedFrames(join(workDirectory, "bob.h264"))).toEqual(frames);
  expect(Number(/sparedBytes: '(\d+)'/.exec(stdout)?.[1])).toBeGreaterThan(200_000);
  expect(readFileSync(join(workDirectory, "bearers.json"), "utf8")).toContain("bearers/cell-1");
});
