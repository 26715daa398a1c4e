import { type ChildProcess, spawn } from "node:child_process";
import { closeSync, openSync, readFileSync } from "node:fs";
import { pause } from "../../../lib/platform/backoff.js";
import { MbmsError } from "../../../lib/protocol/errors.js";

export interface ProcessOptions {
  readonly name: string;
  readonly command: string;
  readonly args: readonly string[];
  /** Added to our own environment, less its MCXCAST_ variables. */
  readonly env?: Readonly<Record<string, string>> | undefined;
  /** Standard output and error are appended here. */
  readonly logPath: string;
  /** Says whether it has finished starting. Default: at once. */
  readonly isReady?: () => Promise<boolean>;
}

const START_TIMEOUT_MS = 60_000;
const STOP_TIMEOUT_MS = 60_000;

/** A child process that can be broken in each way and started again, and that never outlives us. */
export class LabProcess {
  readonly name: string;
  readonly logPath: string;
  readonly #options: ProcessOptions;
  #child: ChildProcess | undefined;
  #exited: Promise<number | null> = Promise.resolve(null);

  constructor(options: ProcessOptions) {
    this.name = options.name;
    this.logPath = options.logPath;
    this.#options = options;
  }

  /** Defined while it runs. */
  get pid(): number | undefined {
    return this.#child?.pid;
  }

  /** The exit status of the current run; null after a signal. */
  get exited(): Promise<number | null> {
    return this.#exited;
  }

  /** All that it has printed, over all its runs. */
  logs(): string {
    return readFileSync(this.logPath, "utf8");
  }

  /** Starts it unless it runs, and returns at once. */
  launch(): void {
    if (this.#child) return;
    const { command, args, env } = this.#options;
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("MCXCAST_"));
    const log = openSync(this.logPath, "a");
    // In a group of its own, so that Ctrl-C reaches us alone and we stop things in order.
    const child = spawn(command, args, {
      env: { ...Object.fromEntries(inherited), ...env },
      stdio: ["ignore", log, log],
      detached: true,
    });
    closeSync(log);
    const dismiss = child.pid === undefined ? undefined : killWhenWeDie(child.pid);
    this.#child = child;
    this.#exited = new Promise((resolve) => {
      const ended = (status: number | null) => {
        dismiss?.();
        this.#child = undefined;
        resolve(status);
      };
      child.once("exit", ended).once("error", () => ended(127));
    });
  }

  /** Starts it unless it runs, and waits until it is ready. */
  async start(): Promise<void> {
    this.launch();
    await this.ready();
  }

  /** Throws, with the end of its log, if it exits or takes too long. */
  async ready(): Promise<void> {
    const deadlineMs = performance.now() + START_TIMEOUT_MS;
    while (this.#child && performance.now() < deadlineMs) {
      if (await (this.#options.isReady?.().catch(() => false) ?? true)) return;
      await pause(25);
    }
    const how = this.#child ? "did not become ready" : `exited with status ${await this.#exited}`;
    const tail = this.logs().trimEnd().split("\n").slice(-12).join("\n");
    throw new MbmsError("PROCESS_FAILED", `${this.name} ${how}. Its log ends:\n${tail}`);
  }

  /** SIGKILL. */
  async kill(): Promise<void> {
    this.#child?.kill("SIGKILL");
    await this.#exited;
  }

  /** SIGTERM, then SIGKILL if that takes too long. Returns the exit status. */
  async stop(timeoutMs = STOP_TIMEOUT_MS): Promise<number | null> {
    const child = this.#child;
    child?.kill("SIGTERM");
    this.thaw();
    const timer = setTimeout(() => child?.kill("SIGKILL"), timeoutMs);
    return this.#exited.finally(() => clearTimeout(timer));
  }

  freeze(): void {
    this.#child?.kill("SIGSTOP");
  }

  thaw(): void {
    this.#child?.kill("SIGCONT");
  }

  /** Kills it, and starts it again. */
  async restart(): Promise<void> {
    await this.kill();
    await this.start();
  }
}

/** Launches a process, and returns at once. */
export function startProcess(options: ProcessOptions): LabProcess {
  const started = new LabProcess(options);
  started.launch();
  return started;
}

/** A shell waits on a pipe from us. If we die, even by SIGKILL, the pipe closes without a line. */
function killWhenWeDie(pid: number): () => void {
  const watchdog = spawn("/bin/sh", ["-c", 'read -r line || kill -9 "$0"', String(pid)], {
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  watchdog.on("error", () => {}).stdin.on("error", () => {});
  return () => watchdog.stdin.end("\n");
}
