import { randomUUID } from "node:crypto";
import { StoredLedger } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import type { Reservation_State } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { CLAIMS_CHANGED } from "../../../lib/api/topics.js";
import type { ServiceContext } from "../../../lib/platform/service/context.js";
import { defineLeaseScript, LEASE_MS, LeaseGrace } from "../../../lib/platform/store/lease-grace.js";
import { recordFormat } from "../../../lib/platform/store/record.js";
import { asBuffer, asList, asNumber, asText, type Reply } from "../../../lib/platform/store/reply.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Snapshot } from "../records/snapshot.js";
import { type BearerTable, REVISION_FIELD } from "../records/table.js";
import { Transactions } from "../transactions.js";
import { type Entry, type Ledger, type Situation, stateOf } from "./claim.js";
import { settle } from "./policy.js";
import type { Family, SignallingRates } from "./room.js";

export const LEDGER_FORMAT = recordFormat("capacity ledger", 1, StoredLedger);

const READ = defineLeaseScript(`
local stored = redis.call("HMGET", KEYS[1], "revision", "record")
local bearers = redis.call("HGET", KEYS[2], "${REVISION_FIELD}")
return {now_ms, may_grant and 1 or 0, may_reclaim and 1 or 0, generation, bearers or "", stored[1] or "", stored[2]}
`);

// A decision stands only if the ledger, the bearers and Redis's generation are those that it was made on.
const WRITE = defineLeaseScript(`
if generation ~= ARGV[1]
  or (redis.call("HGET", KEYS[2], "${REVISION_FIELD}") or "") ~= ARGV[2]
  or (redis.call("HGET", KEYS[1], "revision") or "") ~= ARGV[3] then return 0 end
if ARGV[6] == "" then
  redis.call("DEL", KEYS[1])
  redis.call("SREM", KEYS[3], ARGV[4])
else
  redis.call("HSET", KEYS[1], "revision", ARGV[5], "record", ARGV[6])
  redis.call("SADD", KEYS[3], ARGV[4])
end
return 1
`);

export interface LedgerDraft {
  readonly ledger: Ledger;
  readonly situation: Situation;
  /** The states that edges are about to be told in answers. While those stay true, they need no hint. */
  readonly told: Map<string, Reservation_State>;
}

interface Read extends LedgerDraft {
  readonly basis: readonly [generation: string, bearers: string, ledger: string];
  readonly record: Buffer;
  readonly states: ReadonlyMap<string, Reservation_State>;
}

export interface LedgerOptions {
  readonly rates: SignallingRates;
  readonly holdDownMs: number;
}

const families = new WeakMap<Snapshot, Map<string, Family>>();

/** The capacity ledgers in Redis: one for each bearer that has a general purpose subchannel. */
export class Ledgers {
  readonly #context: ServiceContext<unknown>;
  readonly #table: BearerTable;
  readonly #options: LedgerOptions;
  readonly #grace: LeaseGrace;
  readonly #indexKey: string;
  readonly #busy = new Map<string, Transactions<Read>>();
  /** A busy ledger is read back as it was just written, and decoding it is most of a request's work. */
  #lastWritten: { readonly record: Buffer; readonly ledger: Ledger } | undefined;
  readonly #preemptions;

  constructor(context: ServiceContext<unknown>, table: BearerTable, options: LedgerOptions) {
    this.#context = context;
    this.#table = table;
    this.#options = options;
    this.#grace = new LeaseGrace(context);
    this.#indexKey = context.store.key("ledgers");
    this.#preemptions = context.metrics.counter({
      name: "preemptions_total",
      help: "Conversations that were told to leave a bearer.",
    });
    const sweep = context.every("capacity sweep", 1000, () => this.#sweep());
    table.changes.add(({ written }) => (written.size > 0 ? sweep.trigger() : undefined));
  }

  change<T>(root: string, decide: (draft: LedgerDraft) => T): Promise<T> {
    const target = { read: () => this.#read(root), commit: (read: Read) => this.#commit(root, read) };
    const transactions = this.#busy.get(root) ?? new Transactions(target, () => this.#busy.delete(root));
    this.#busy.set(root, transactions);
    return transactions.run(decide);
  }

  /** For display: the ledger as it stands. */
  async peek(root: string): Promise<Ledger> {
    return decode(await this.#context.store.command(["HGET", this.#key(root), "record"]));
  }

  family(snapshot: Snapshot, root: string): Family {
    const { rates } = this.#options;
    let byRoot = families.get(snapshot);
    if (!byRoot) {
      byRoot = new Map();
      for (const bearer of snapshot.bearers()) {
        const name = bearer.generalPurposeBearer || bearer.name;
        const bearers = new Map(byRoot.get(name)?.bearers).set(bearer.name, bearer);
        byRoot.set(name, { root: name, bearers, rates });
      }
      families.set(snapshot, byRoot);
    }
    return byRoot.get(root) ?? { root, bearers: new Map(), rates };
  }

  /** Leases lapse and hold-downs end with nobody asking. */
  async #sweep(): Promise<void> {
    const { store } = this.#context;
    if (!store.connected || !this.#table.trusted) return;
    for (const root of asList(await store.command(["SMEMBERS", this.#indexKey])).map(asText)) {
      await this.change(root, ({ ledger, situation }) => settle(ledger, situation));
    }
  }

  async #read(root: string): Promise<Read> {
    const reply = await this.#grace.run(READ, [this.#key(root), this.#table.key]);
    const [nowMs, mayGrant, mayReclaim, generation, bearers, revision, record = null] = asList(reply);
    if (asText(bearers) !== this.#table.revision) await this.#table.sync();
    this.#table.checkTrusted();
    const last = this.#lastWritten;
    const known = record !== null && last?.record.equals(asBuffer(record)) ? last : undefined;
    const ledger = known ? copyOf(known.ledger) : decode(record);
    return {
      ledger,
      situation: {
        family: this.family(this.#table.snapshot, root),
        nowMs: asNumber(nowMs),
        leaseMs: LEASE_MS,
        holdDownMs: this.#options.holdDownMs,
        mayGrant: mayGrant === 1,
        mayReclaim: mayReclaim === 1,
      },
      told: new Map(),
      basis: [asText(generation), this.#table.revision, asText(revision)],
      record: known?.record ?? encode(ledger),
      states: new Map(ledger.claims.map((entry) => [entry.claim.conversationId, stateOf(entry)])),
    };
  }

  async #commit(root: string, { ledger, told, basis, record, states }: Read): Promise<boolean> {
    const updated = encode(ledger);
    if (updated.equals(record)) return true;
    const keys = [this.#key(root), this.#table.key, this.#indexKey];
    if ((await this.#grace.run(WRITE, keys, [...basis, root, randomUUID(), updated])) !== 1) return false;
    this.#lastWritten = { record: updated, ledger };

    const changed = ledger.claims.filter(
      (entry) => stateOf(entry) !== states.get(entry.claim.conversationId),
    );
    this.#preemptions.inc({}, changed.filter(({ leaving }) => leaving).length);
    const known = new Map([...states, ...told]);
    const conversationIds = ledger.claims
      .filter((entry) => stateOf(entry) !== known.get(entry.claim.conversationId))
      .map(({ claim }) => claim.conversationId);
    if (conversationIds.length > 0) this.#context.bus.publish(CLAIMS_CHANGED, { conversationIds });
    return true;
  }

  #key(root: string): string {
    return this.#context.store.key("ledger", root);
  }
}

/** A damaged ledger is as good as a lost one, which the edges' renewals write back. */
function decode(record: Reply): Ledger {
  let stored = StoredLedger.create();
  try {
    if (record !== null) stored = LEDGER_FORMAT.decode(asBuffer(record));
  } catch (error) {
    if (!(error instanceof MbmsError && error.reason === "RECORD_MALFORMED")) throw error;
  }
  return { ...stored, claims: stored.claims.filter((entry): entry is Entry => entry.claim !== undefined) };
}

/** The policy changes the lists and the entries in place, but never a claim or a hold-off. */
function copyOf({ claims, released, displaced }: Ledger): Ledger {
  return {
    claims: claims.map((entry) => ({ ...entry })),
    released: [...released],
    displaced: [...displaced],
  };
}

function encode(ledger: Ledger): Buffer {
  const isEmpty = ledger.claims.length + ledger.released.length + ledger.displaced.length === 0;
  return isEmpty ? Buffer.alloc(0) : LEDGER_FORMAT.encode(ledger);
}
