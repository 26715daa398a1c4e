// Generates TypeScript from proto/, and the descriptors that gRPC reflection serves.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";

const DESCRIPTORS = "dist/descriptors.binpb";
const STAMP = "lib/api/generated/.stamp";

execFileSync("buf", ["build", "--as-file-descriptor-set", "-o", DESCRIPTORS], { stdio: "inherit" });
const inputs = createHash("sha256");
for (const file of [DESCRIPTORS, "buf.gen.yaml", "package.json", process.argv[1]])
  inputs.update(readFileSync(file));
const digest = inputs.digest("hex");

if (!existsSync(STAMP) || readFileSync(STAMP, "utf8") !== digest) {
  execFileSync("buf", ["generate"], { stdio: "inherit" });
  nameRequestTypes();
  writeFileSync(STAMP, digest);
}

// ts-proto leaves the request's type out of a method's definition. Our clients need it to fill in defaults.
function nameRequestTypes() {
  for (const file of readdirSync("lib/api/generated", { recursive: true })) {
    if (!file.endsWith(".ts")) continue;
    const path = `lib/api/generated/${file}`;
    const serializer = /^( +)requestSerialize: \(\s*value: (\w+)/gm;
    writeFileSync(path, readFileSync(path, "utf8").replace(serializer, "$1requestType: $2,\n$&"));
  }
}
