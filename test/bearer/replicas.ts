import { expect, vi } from "vitest";
import {
  type Bearer,
  Bearer_State,
  BearerServiceService,
} from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { parseSection } from "../../lib/platform/config/load.js";
import { connectGrpc, type GrpcClient } from "../../lib/platform/grpc/client.js";
import { start } from "../../services/bearer/main.js";
import { type Settings, settingsSchema } from "../../services/bearer/settings.js";
import type { Cluster, LabContext } from "../../tools/lab/cluster/cluster.js";

export type BearerApi = GrpcClient<BearerServiceService>;

export interface Replica {
  readonly context: LabContext<Settings>;
  readonly api: BearerApi;
  metrics(): Promise<string>;
  stop(): Promise<void>;
}

/** A replica of `bearer` inside the test's process, on the cluster's real NATS and Redis. */
export async function startReplica(cluster: Cluster, settings: object = {}): Promise<Replica> {
  const context = await cluster.context("bearer", parseSection(settingsSchema, settings), { start });
  const api = connectGrpc(BearerServiceService, context.grpcAddress);
  return {
    context,
    api,
    metrics: async () => (await fetch(`http://${context.adminAddress}/metrics`)).text(),
    async stop() {
      api.close();
      await context.stop();
    },
  };
}

export async function startReadyReplica(cluster: Cluster, settings: object = {}): Promise<Replica> {
  const replica = await startReplica(cluster, settings);
  const ready = `http://${replica.context.adminAddress}/readyz`;
  await vi.waitUntil(async () => (await fetch(ready)).ok, 30_000);
  return replica;
}

/** Waits until the bearer matches, and returns it as it then was. */
export async function bearerLike(api: BearerApi, name: string, wanted: object): Promise<Bearer> {
  let bearer: Bearer | undefined;
  await expect.poll(async () => (bearer = await api.getBearer({ name }))).toMatchObject(wanted);
  return bearer as Bearer;
}

export const ACTIVE = { state: Bearer_State.ACTIVE, stateDetail: "" };

export const failsWith = (reason: string, words: string | RegExp = "") =>
  expect.objectContaining({ reason, message: expect.stringMatching(words) });
