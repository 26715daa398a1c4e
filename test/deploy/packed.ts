import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { VERSION } from "../../lib/platform/version.js";

/** `npm run test:deploy` sets this, to try every deployment and every way to install, which takes minutes. */
export const EVERY_DEPLOYMENT = Boolean(process.env.EVERY_DEPLOYMENT);

/** Packs what has been built, and returns the tarball's path. */
export function pack(destination: string): string {
  execFileSync("npm", ["pack", "--ignore-scripts", "--pack-destination", destination], { stdio: "pipe" });
  return join(destination, `mcxcast-${VERSION}.tgz`);
}

/** Unpacks a tarball, and lends it from the checkout the packages that it declares and no others. */
export function unpack(tarball: string, folder: string): void {
  mkdirSync(folder, { recursive: true });
  execFileSync("tar", ["-xzf", tarball, "--strip-components=1", "-C", folder]);
  for (const name of Object.keys(
    JSON.parse(readFileSync(join(folder, "package.json"), "utf8")).dependencies,
  )) {
    const link = join(folder, "node_modules", name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(resolve("node_modules", name), link);
  }
}
