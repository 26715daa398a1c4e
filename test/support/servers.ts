import { ensureProgram } from "../../tools/lab/cluster/programs.js";

/** Nothing can be fetched from inside a network namespace, so the servers are fetched before any test. */
export async function setup(): Promise<void> {
  await Promise.all([ensureProgram("nats-server"), ensureProgram("redis-server")]);
}
