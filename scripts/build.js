// Runs the steps in build-steps/ in the order of their names. Each leaves its output in dist/.
import { mkdirSync, readdirSync } from "node:fs";
import { delimiter, resolve } from "node:path";

process.chdir(resolve(import.meta.dirname, ".."));
process.env.PATH = `${resolve("node_modules/.bin")}${delimiter}${process.env.PATH}`;
mkdirSync("dist", { recursive: true });
for (const step of readdirSync("scripts/build-steps").sort()) await import(`./build-steps/${step}`);
