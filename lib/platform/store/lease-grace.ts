import type { ServiceContext } from "../service/context.js";
import { GENERATION_LUA } from "./generation.js";
import { asList, asNumber, asText, type Reply } from "./reply.js";
import { type Argument, defineScript, type Script } from "./script.js";

/** How long a lease lasts. Its holder renews it every second. */
export const LEASE_MS = 5000;
/** How long holders get to write back their leases after Redis may have lost some. */
export const WRITE_BACK_MS = 2500;

const TICK_MS = 250;
/** A longer gap between ticks means that this process was frozen, and heard no renewals. */
const STALL_MS = 1500;

export interface LeaseScript {
  readonly withGrace: Script;
}

export interface GraceState {
  /** Redis's clock. */
  readonly nowMs: number;
  readonly mayGrant: boolean;
  readonly mayReclaim: boolean;
  /** Changes whenever Redis may have lost data. */
  readonly generation: string;
}

/**
 * A script that sees the locals `now_ms`, `generation`, `may_grant` and `may_reclaim`.
 *
 * A generation is settled, for one service, once a replica of it has been able to hear renewals for long
 * enough within that generation. From then on any replica may grant, also one that has just started.
 */
export function defineLeaseScript(lua: string): LeaseScript {
  const prelude = `${GENERATION_LUA}
local may_grant, may_reclaim
do
  local listening_ms = math.min(tonumber(table.remove(ARGV)), now_ms - generation_since_ms)
  local settled_field = "settled:" .. table.remove(ARGV)
  may_grant = generation_since_ms == 0 or redis.call("HGET", generation_key, settled_field) == generation
  if not may_grant and listening_ms >= ${WRITE_BACK_MS} then
    redis.call("HSET", generation_key, settled_field, generation)
    may_grant = true
  end
  may_reclaim = listening_ms >= ${LEASE_MS}
end
`;
  return { withGrace: defineScript(prelude + lua) };
}

const CHECK = defineLeaseScript("return {now_ms, may_grant and 1 or 0, may_reclaim and 1 or 0, generation}");

type GraceContext = Pick<ServiceContext<unknown>, "name" | "bus" | "store" | "every">;

/** After an outage, holders reassert their leases before anything is reclaimed or granted (invariant 6). */
export class LeaseGrace {
  readonly #context: GraceContext;
  #sinceMs = performance.now();
  #tickMs = performance.now();

  constructor(context: GraceContext) {
    this.#context = context;
    const restart = () => (this.#sinceMs = performance.now());
    context.bus.onReconnect(restart);
    context.store.onReconnect(restart);
    context.every("lease-grace", TICK_MS, () => void this.#listeningMs());
  }

  run(script: LeaseScript, keys: readonly string[], args: readonly Argument[] = []): Promise<Reply> {
    const { name, store } = this.#context;
    return store.runWithGeneration(script.withGrace, keys, [...args, name, this.#listeningMs()]);
  }

  /** For display and planning. A decision belongs in a script, since data can be lost at any moment. */
  async check(): Promise<GraceState> {
    const [nowMs, mayGrant, mayReclaim, generation] = asList(await this.run(CHECK, []));
    return {
      nowMs: asNumber(nowMs),
      mayGrant: mayGrant === 1,
      mayReclaim: mayReclaim === 1,
      generation: asText(generation),
    };
  }

  /** For how long, without a break, a renewal could have reached Redis through this process. */
  #listeningMs(): number {
    const { bus, store } = this.#context;
    const nowMs = performance.now();
    if (!bus.connected || !store.connected || nowMs - this.#tickMs > STALL_MS) this.#sinceMs = nowMs;
    this.#tickMs = nowMs;
    return Math.floor(nowMs - this.#sinceMs);
  }
}
