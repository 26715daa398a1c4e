import { type Listener, Listeners } from "../listeners.js";
import type { ServiceContext } from "../service/context.js";
import { GENERATION_LUA } from "./generation.js";
import { asNumber } from "./reply.js";
import { defineScript } from "./script.js";

// The lock's value is "EPOCH BOOT_ID". Epochs follow Redis's clock, so they rise even if the last is lost.
const HOLD = defineScript(`${GENERATION_LUA}
local lock, last_epoch = KEYS[1], KEYS[2]
local boot_id, ttl_ms, epoch = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local held = redis.call("GET", lock)
if held and string.match(held, " (.*)") ~= boot_id then return false end
if epoch == 0 then
  -- A lock that Redis lost may still be believed in by its holder, who writes it back.
  if not held and now_ms - generation_since_ms < ttl_ms then return false end
  epoch = math.max(now_ms, tonumber(redis.call("GET", last_epoch) or 0) + 1)
end
redis.call("SET", last_epoch, string.format("%d", epoch))
redis.call("SET", lock, string.format("%d %s", epoch, boot_id), "PX", ttl_ms)
return epoch
`);

const RELEASE = defineScript(`
if redis.call("GET", KEYS[1]) == ARGV[1] then redis.call("DEL", KEYS[1]) end
`);

type LockContext = Pick<ServiceContext<unknown>, "name" | "bootId" | "log" | "store" | "every" | "onStop">;

/** Elects one replica of a service. It competes from construction, and lets go when the service stops. */
export class LeaderLock {
  readonly key: string;
  readonly #context: LockContext;
  readonly #epochKey: string;
  readonly #ttlMs: number;
  readonly #changed: Listeners<number | undefined>;
  #epoch: number | undefined;
  #validUntilMs = 0;
  #expiry: NodeJS.Timeout | undefined;

  constructor(context: LockContext, name: string, { ttlMs = 3000 } = {}) {
    this.#context = context;
    this.#ttlMs = ttlMs;
    this.key = context.store.key("lock", context.name, name);
    this.#epochKey = context.store.key("lock-epoch", context.name, name);
    this.#changed = new Listeners(`lock ${name}`, context.log);
    const job = context.every(`lock ${name}`, ttlMs / 6, () => this.#hold());
    context.store.onReconnect(() => job.trigger());
    context.store.onDataLoss(() => job.trigger());
    context.onStop(async () => {
      await job.close();
      const { token } = this;
      this.#set(undefined);
      // If this fails, the lock expires.
      await context.store.run(RELEASE, [this.key], [token]).catch(() => {});
    });
  }

  /** Defined while we surely hold the lock. Each term has a higher one than all before it. */
  get epoch(): number | undefined {
    return performance.now() < this.#validUntilMs ? this.#epoch : undefined;
  }

  /** What `key` holds during our term. A script fences its writes by comparing the two. */
  get token(): string {
    return `${this.#epoch ?? 0} ${this.#context.bootId}`;
  }

  /** Called with the new `epoch` when a term starts or ends. */
  onChange(listener: Listener<number | undefined>): () => void {
    return this.#changed.add(listener);
  }

  async #hold(): Promise<void> {
    const { store, bootId } = this.#context;
    if (!store.connected) return;
    // Counted from before the request, and a tenth short, so that we give up before Redis lets another in.
    const validUntilMs = performance.now() + this.#ttlMs * 0.9;
    const args = [bootId, this.#ttlMs, this.epoch ?? 0];
    const reply = await store.runWithGeneration(HOLD, [this.key, this.#epochKey], args);
    this.#validUntilMs = validUntilMs;
    this.#set(reply === null || performance.now() >= validUntilMs ? undefined : asNumber(reply));
  }

  #set(epoch: number | undefined): void {
    clearTimeout(this.#expiry);
    if (epoch !== undefined) {
      this.#expiry = setTimeout(() => this.#set(undefined), this.#validUntilMs - performance.now());
    }
    if (epoch === this.#epoch) return;
    this.#epoch = epoch;
    this.#changed.notify(epoch);
  }
}
