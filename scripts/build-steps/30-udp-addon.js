// Compiles the batched UDP back end. Where it cannot be built, the edge runs on node:dgram.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import headers from "node-api-headers";

const SOURCES = "lib/platform/udp/addon";
const OUTPUT = "dist/native/udp.node";
const STAMP = `${OUTPUT}.stamp`;
const FLAGS = "-std=gnu11 -O2 -Wall -shared -fPIC -fvisibility=hidden -fstack-protector-strong -D_GNU_SOURCE";

function skip(why) {
  console.error(`Not building the native UDP add-on: ${why}. The edge will use node:dgram, which is slower.`);
}

function build() {
  if (process.platform !== "linux") return skip("it needs Linux");
  const compiler = process.env.CC || "cc";
  const files = readdirSync(SOURCES).map((name) => `${SOURCES}/${name}`);
  const inputs = createHash("sha256").update(`${compiler} ${FLAGS} ${process.arch}`);
  for (const file of files.sort()) inputs.update(readFileSync(file));
  const digest = inputs.digest("hex");
  if (existsSync(OUTPUT) && existsSync(STAMP) && readFileSync(STAMP, "utf8") === digest) return;

  mkdirSync("dist/native", { recursive: true });
  // A running edge has the old file mapped, so the new one takes its name instead of its bytes.
  const fresh = `${OUTPUT}.${process.pid}`;
  const units = files.filter((file) => file.endsWith(".c"));
  const args = [...FLAGS.split(" "), "-I", headers.include_dir, "-o", fresh, ...units];
  const { error, status } = spawnSync(compiler, args, { stdio: ["ignore", 2, 2] });
  if (error || status !== 0) {
    rmSync(OUTPUT, { force: true });
    return skip(error ? `there is no C compiler (${compiler})` : `${compiler} failed`);
  }
  renameSync(fresh, OUTPUT);
  writeFileSync(STAMP, digest);
}

build();
