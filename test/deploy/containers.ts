// Runs containers without an engine: each is a process in a root folder of its own, which holds its volumes
// and the packed files where the image has them. Programs are the host's. All share the test's network.
import { execFile } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { type LabProcess, startProcess } from "../../tools/lab/cluster/process.js";
import { ensureProgram } from "../../tools/lab/cluster/programs.js";
import { pack, unpack } from "./packed.js";

export interface ContainerSpec {
  readonly name: string;
  readonly argv: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  /** Folders and files of the host, by where the container sees them. */
  readonly mounts: Readonly<Record<string, string>>;
}

export interface Container {
  readonly process: LabProcess;
  /** Runs a command with the container's files and environment, and returns its output. */
  exec(argv: readonly string[]): Promise<string>;
}

/** The mounts are private to the process, so the test never sees the host's folders inside its own. */
const ENTER = `set -e
root=$1 own=$2; shift 2
for top in /*; do
  case " $own " in *" \${top#/} "*) continue;; esac
  if [ -L "$top" ]; then [ -L "$root$top" ] || cp -P "$top" "$root$top"
  elif [ -d "$top" ]; then mkdir -p "$root$top"; mount --rbind "$top" "$root$top"; fi
done
while [ "$1" != -- ]; do mount --bind "$1" "$root$2"; shift 2; done; shift
PATH="$PATH:/usr/sbin:/sbin" exec chroot "$root" "$@"`;

export class Engine {
  readonly directory = mkdtempSync(join(tmpdir(), "containers-"));
  readonly #containers: Container[] = [];
  readonly #bin = join(this.directory, "bin");
  #libraries = "";

  async open(): Promise<void> {
    unpack(pack(this.directory), join(this.directory, "app"));
    mkdirSync(this.#bin);
    symlinkSync("/app/dist/tools/cli/main.js", join(this.#bin, "mcxcast"));
    symlinkSync(process.execPath, join(this.#bin, "node"));
    for (const name of ["nats-server", "redis-server", "redis-cli"]) await this.provide(name);
  }

  async provide(name: Parameters<typeof ensureProgram>[0] & string): Promise<void> {
    const { path, env } = await ensureProgram(name);
    symlinkSync(path, join(this.#bin, name));
    this.#libraries += env.LD_LIBRARY_PATH ? `${env.LD_LIBRARY_PATH}:` : "";
  }

  /** A folder with these files, for a volume. */
  volume(files: Readonly<Record<string, string | Buffer>> = {}): string {
    const folder = mkdtempSync(join(this.directory, "volume-"));
    for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
    return folder;
  }

  /** `hosts` stands in for the cluster's DNS, as lines of /etc/hosts. */
  run({ name, argv, env, mounts }: ContainerSpec, hosts: readonly string[] = []): Container {
    const root = mkdtempSync(join(this.directory, `${name}-`));
    const all = {
      "/app": join(this.directory, "app"),
      "/app/node_modules": realpathSync("node_modules"),
      ...mounts,
    };
    for (const [inside, outside] of Object.entries(all)) {
      mkdirSync(dirname(join(root, inside)), { recursive: true });
      cpSync(outside, join(root, inside), { recursive: true, filter: (source) => source === outside });
    }
    mkdirSync(join(root, "etc"), { recursive: true });
    writeFileSync(join(root, "etc/hosts"), ["127.0.0.1 localhost", ...hosts, ""].join("\n"));
    writeFileSync(join(root, "etc/nsswitch.conf"), "hosts: files\n");

    const own = [...new Set(["etc", ...Object.keys(all).map((path) => path.split("/")[1])])].join(" ");
    const variables = { PATH: `${this.#bin}:/usr/bin:/bin`, LD_LIBRARY_PATH: this.#libraries, ...env };
    const enter = (command: readonly string[]) => [
      ...["--mount", "--propagation", "private", "sh", "-c", ENTER, "sh", root, own],
      ...Object.entries(all).flatMap(([inside, outside]) => [outside, inside]),
      ...["--", "/usr/bin/env", "-i", ...Object.entries(variables).map((pair) => pair.join("=")), ...command],
    ];
    const container = {
      process: startProcess({ name, command: "unshare", args: enter(argv), logPath: `${root}.log` }),
      exec: async (command: readonly string[]) => {
        const done = promisify(execFile)("unshare", enter(command), { timeout: 30_000 });
        return (
          await done.catch(({ stdout, stderr }) => Promise.reject(new Error(`${name}: ${stdout}${stderr}`)))
        ).stdout;
      },
    };
    this.#containers.push(container);
    return container;
  }

  /** Kills the containers. Their mounts end with them. */
  async killAll(): Promise<void> {
    await Promise.all(this.#containers.splice(0).map((container) => container.process.kill()));
  }

  async close(): Promise<void> {
    await this.killAll();
    rmSync(this.directory, { recursive: true, force: true });
  }
}
