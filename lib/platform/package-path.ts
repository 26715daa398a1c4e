import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

const here = fileURLToPath(import.meta.url);
// Tests run this file from lib/, the product from dist/lib/.
const root = resolve(dirname(here), here.endsWith(".ts") ? "../.." : "../../..");

/** The absolute path of a file that ships in the package, such as `dist/descriptors.binpb`. */
export function packagePath(relative: string): string {
  return join(root, relative);
}
