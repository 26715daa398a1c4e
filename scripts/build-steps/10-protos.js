// Generates TypeScript from proto/, and the descriptors that gRPC reflection serves.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";

const DESCRIPTORS = "dist/descriptors.binpb";
const STAMP = "lib/api/generated/.stamp";

execFileSync("buf", ["build", "--as-file-descriptor-set", "-o", DESCRIPTORS], { stdio: "inherit" });
const inputs = createHash("sha256");
for (const file of [DESCRIPTORS, "buf.gen.yaml", "package.json"]) inputs.update(readFileSync(file));
const digest = inputs.digest("hex");

if (!existsSync(STAMP) || readFileSync(STAMP, "utf8") !== digest) {
  execFileSync("buf", ["generate"], { stdio: "inherit" });
  writeFileSync(STAMP, digest);
}
