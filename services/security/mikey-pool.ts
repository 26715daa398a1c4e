import { Worker } from "node:worker_threads";
import { packagePath } from "../../lib/platform/package-path.js";
import { MbmsError } from "../../lib/protocol/errors.js";
import type { MikeyResult, MikeyTask } from "./mikey-worker.js";
import type { Settings } from "./settings.js";

interface Request {
  readonly task: MikeyTask;
  readonly signal: AbortSignal;
  readonly settle: (result: MikeyResult) => void;
}

/** Worker threads behind a bounded queue. A thread starts with its first task, and again if it dies. */
export class MikeyPool {
  readonly #limits: Settings["mikey"];
  readonly #workers = new Map<Worker, Request | undefined>();
  readonly #queue: Request[] = [];
  #closed = false;

  constructor(limits: Settings["mikey"]) {
    this.#limits = limits;
  }

  get waiting(): number {
    return this.#queue.length;
  }

  /** A task whose `signal` is aborted before its turn is not performed. */
  async run(task: MikeyTask, signal: AbortSignal): Promise<Buffer> {
    if (this.#queue.length >= this.#limits.queue) {
      throw new MbmsError("MIKEY_QUEUE_FULL", `${this.#queue.length} key messages are waiting to be built`);
    }
    const result = await new Promise<MikeyResult>((settle) => {
      this.#queue.push({ task, signal, settle });
      this.#dispatch();
    });
    if ("reason" in result) throw new MbmsError(result.reason, result.message);
    return Buffer.from(result.bytes);
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#dispatch();
    await Promise.all([...this.#workers.keys()].map((worker) => worker.terminate()));
  }

  #dispatch(): void {
    for (let request = this.#queue[0]; request; request = this.#queue[0]) {
      if (this.#closed) request.settle({ reason: "MIKEY_UNAVAILABLE", message: "security is stopping" });
      else if (request.signal.aborted)
        request.settle({ reason: "MIKEY_TIMEOUT", message: "the caller gave up" });
      else {
        const worker = [...this.#workers].find(([, current]) => !current)?.[0] ?? this.#startWorker();
        if (!worker) return;
        this.#workers.set(worker, request);
        worker.postMessage(request.task);
      }
      this.#queue.shift();
    }
  }

  #startWorker(): Worker | undefined {
    if (this.#workers.size >= this.#limits.workers) return undefined;
    const worker = new Worker(packagePath("dist/services/security/mikey-worker.js"));
    let cause = "it was stopped";
    worker.on("message", (result: MikeyResult) => {
      this.#workers.get(worker)?.settle(result);
      this.#workers.set(worker, undefined);
      this.#dispatch();
    });
    worker.on("error", (error) => {
      cause = error.message;
    });
    worker.on("exit", () => {
      this.#workers
        .get(worker)
        ?.settle({ reason: "MIKEY_UNAVAILABLE", message: `a MIKEY thread ended: ${cause}` });
      this.#workers.delete(worker);
      this.#dispatch();
    });
    return worker;
  }
}
