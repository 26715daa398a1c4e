import { readFileSync } from "node:fs";
import { packagePath } from "../../lib/platform/package-path.js";

/** The shell blocks of a page of the manual, as written. */
export function shellBlocks(page: string): string[] {
  const text = readFileSync(packagePath(`docs/${page}.md`), "utf8");
  return [...text.matchAll(/^```sh\n(.*?)^```/gms)].map(([, block]) => block);
}
