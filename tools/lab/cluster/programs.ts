import { execFile } from "node:child_process";
import { accessSync, constants, existsSync, mkdirSync, readdirSync } from "node:fs";
import { mkdir, mkdtemp, rename, rm } from "node:fs/promises";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";
import { promisify } from "node:util";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";

export interface ProgramSource {
  readonly program: string;
  /** Debian's packages. The libraries that they need are found for them. */
  readonly packages: readonly string[];
}

export interface Program {
  readonly path: string;
  /** Variables that it needs to find its libraries. */
  readonly env: Readonly<Record<string, string>>;
  /** Where its packages' files are: `/` if it is installed. */
  readonly root: string;
}

export interface EnsureOptions {
  readonly onProgress?: ((message: string) => void) | undefined;
  readonly signal?: AbortSignal | undefined;
}

const PACKAGES = {
  "nats-server": ["nats-server"],
  "redis-server": ["redis-server", "redis-tools"],
  "redis-cli": ["redis-server", "redis-tools"],
  prometheus: ["prometheus"],
  promtool: ["prometheus"],
} as const;

const FOLDERS = ["usr/bin", "usr/sbin", "bin", "sbin"];
const APT_TIMEOUT_MS = 180_000;
const run = promisify(execFile);

/** Finds a program that is installed; else unpacks its packages into a cache, which needs no root. */
export async function ensureProgram(
  wanted: keyof typeof PACKAGES | ProgramSource,
  { onProgress = (message) => void process.stderr.write(`${message}\n`), signal }: EnsureOptions = {},
): Promise<Program> {
  const { program, packages } =
    typeof wanted === "string" ? { program: wanted, packages: PACKAGES[wanted] } : wanted;
  const installed = findIn(
    [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/usr/local/sbin"],
    program,
  );
  if (installed) return { path: installed, env: {}, root: "/" };

  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "mcxcast", process.arch);
  const root = join(cache, packages.join("+"));
  if (!existsSync(root)) {
    try {
      if (!findIn(["/usr/bin"], "apt-get")) throw new Error("this system has no apt-get");
      onProgress(`${program} is not installed: unpacking the system's package into ${cache}`);
      await unpack(packages, cache, root, signal);
    } catch (error) {
      signal?.throwIfAborted();
      const why = messageOf(error).trim().split("\n").at(-1);
      const message = `${program} is not installed and could not be fetched (${why}). Install it with:\n`;
      throw new MbmsError("PROGRAM_NOT_FOUND", `${message}  ${installCommand(program, packages)}`);
    }
  }
  const path = findIn(
    FOLDERS.map((folder) => join(root, folder)),
    program,
  );
  if (!path)
    throw new MbmsError(
      "PROGRAM_NOT_FOUND",
      `${program} is not in ${root}; delete that folder to fetch it again`,
    );
  return { path, env: { LD_LIBRARY_PATH: libraryPath(root) }, root };
}

/** Works in a folder of its own and renames it, so that callers who race see all of it or nothing. */
async function unpack(
  packages: readonly string[],
  cache: string,
  root: string,
  signal?: AbortSignal,
): Promise<void> {
  await mkdir(cache, { recursive: true });
  const work = await mkdtemp(join(cache, ".fetch-"));
  const options = { cwd: work, timeout: APT_TIMEOUT_MS, signal, env: { ...process.env, LC_ALL: "C" } };
  const download = async (apt: readonly string[]) => {
    const plan = await run(
      "apt-get",
      [...apt, "--simulate", "--no-install-recommends", "install", ...packages],
      options,
    );
    const libraries = [...plan.stdout.matchAll(/^Inst (lib\S+) (?!\[)/gm)].map(([, name = ""]) => name);
    await run("apt-get", [...apt, "download", ...packages, ...libraries], options);
  };
  try {
    await download([]).catch(async () => {
      // The system's package lists are missing or old, and only root may refresh them.
      for (const folder of ["lists/partial", "cache/archives/partial"])
        mkdirSync(join(work, folder), { recursive: true });
      const apt = ["-o", `Dir::State::Lists=${work}/lists`, "-o", `Dir::Cache=${work}/cache`];
      await run("apt-get", [...apt, "update"], options);
      await download(apt);
    });
    for (const file of readdirSync(work).filter((name) => name.endsWith(".deb"))) {
      await run("dpkg-deb", ["--extract", file, "root"], options);
    }
    await rename(join(work, "root"), root).catch((error: unknown) => {
      if (!existsSync(root)) throw error;
    });
  } finally {
    await rm(work, { recursive: true, force: true });
  }
}

function libraryPath(root: string): string {
  const folders = ["usr/lib", "lib"]
    .map((folder) => join(root, folder))
    .filter((folder) => existsSync(folder));
  const withTriplets = folders.flatMap((folder) => [
    folder,
    ...readdirSync(folder).flatMap((name) => (name.includes("-linux-") ? [join(folder, name)] : [])),
  ]);
  return [...withTriplets, process.env.LD_LIBRARY_PATH].filter(Boolean).join(delimiter);
}

function installCommand(program: string, packages: readonly string[]): string {
  if (process.platform === "darwin") return `brew install ${program.replace(/^redis-.*/, "redis")}`;
  return `sudo apt-get install ${packages.join(" ")}`;
}

function findIn(folders: readonly string[], program: string): string | undefined {
  return folders
    .filter(Boolean)
    .map((folder) => join(folder, program))
    .find((path) => {
      try {
        accessSync(path, constants.X_OK);
        return true;
      } catch {
        return false;
      }
    });
}
