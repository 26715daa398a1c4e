import { BearerBusServiceService } from "../../../lib/api/generated/mcxcast/bus/v1/bearer.js";
import type { Bus } from "../../../lib/platform/bus/bus.js";
import { msToDuration } from "../../../lib/platform/grpc/values.js";

const MAX_SHARED_MS = 1000;

/** Takes bearers out of use. A whole cell reports together, so its reports share one request. */
export class Suspensions {
  readonly #bearers;
  readonly #holdOffMs: number;
  readonly #recent = new Map<string, Promise<unknown>>();

  constructor(bus: Bus, holdOffMs: number) {
    this.#bearers = bus.client(BearerBusServiceService);
    this.#holdOffMs = holdOffMs;
  }

  async suspend(name: string): Promise<void> {
    await (this.#recent.get(name) ?? this.#ask(name));
  }

  async #ask(name: string): Promise<void> {
    const request = this.#bearers.suspendBearer({ name, holdOff: msToDuration(this.#holdOffMs) });
    this.#recent.set(name, request);
    let sharedMs = 0;
    try {
      await request;
      sharedMs = Math.min(MAX_SHARED_MS, this.#holdOffMs / 4);
    } finally {
      setTimeout(() => this.#recent.delete(name), sharedMs).unref();
    }
  }
}
