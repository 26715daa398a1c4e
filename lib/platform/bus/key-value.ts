import { type KV, type NatsConnection, StorageType } from "nats";
import { MbmsError } from "../../protocol/errors.js";
import { withDeadline } from "../deadline.js";
import { explainJetStream, isApiError, JETSTREAM_OPTIONS } from "./jetstream.js";
import type { Link } from "./link.js";

const LIST_TIMEOUT_MS = 10_000;

export interface KeyValueEntry {
  readonly value: Buffer;
  readonly revision: number;
}

/** A JetStream bucket on disk, made on first use and again if NATS comes back without it. */
export class KeyValue {
  readonly #link: Link;
  readonly #bucket: string;
  readonly #opened = new WeakMap<NatsConnection, KV>();

  constructor(link: Link, bucket: string) {
    this.#link = link;
    this.#bucket = `${link.settings.prefix}-${bucket}`;
  }

  get(key: string): Promise<KeyValueEntry | undefined> {
    return this.#use(async (kv) => {
      const entry = await kv.get(encodeKey(key));
      return entry?.operation === "PUT"
        ? { value: Buffer.from(entry.value), revision: entry.revision }
        : undefined;
    });
  }

  /** Writes if the key is still at `revision`, or without one if it is absent. Says whether it did. */
  compareAndSet(key: string, value: Uint8Array, revision: number | undefined): Promise<boolean> {
    return this.#use(async (kv) => {
      try {
        if (revision === undefined) await kv.create(encodeKey(key), value);
        else await kv.update(encodeKey(key), value, revision);
        return true;
      } catch (error) {
        if (isApiError(error, "wrongSequence")) return false;
        throw error;
      }
    });
  }

  /** Every key that has a value. */
  keys(): Promise<string[]> {
    return this.#use(async (kv) => {
      const list = async () => {
        const keys: string[] = [];
        for await (const key of await kv.keys()) keys.push(Buffer.from(key.slice(1), "base64url").toString());
        return keys;
      };
      return withDeadline(
        list(),
        LIST_TIMEOUT_MS,
        () => new MbmsError("BUS_TIMEOUT", "NATS did not list its keys in time"),
      );
    });
  }

  delete(key: string): Promise<void> {
    return this.#use((kv) => kv.delete(encodeKey(key)));
  }

  async #use<T>(work: (kv: KV) => Promise<T>): Promise<T> {
    const connection = this.#link.current();
    try {
      const kv =
        this.#opened.get(connection) ??
        (await connection.jetstream(JETSTREAM_OPTIONS).views.kv(this.#bucket, {
          history: 1,
          storage: StorageType.File,
          replicas: this.#link.settings.replicas,
          // A direct read may be answered by a replica that lags.
          allow_direct: false,
        }));
      this.#opened.set(connection, kv);
      return await work(kv);
    } catch (error) {
      this.#opened.delete(connection);
      throw explainJetStream(error);
    }
  }
}

/** Keys are subject tokens, in which most punctuation has a meaning. */
function encodeKey(key: string): string {
  return `k${Buffer.from(key).toString("base64url")}`;
}
