import type { Msg } from "nats";
import { MbmsError } from "../../protocol/errors.js";
import type { SharedSettings } from "../config/shared.js";
import { type Listener, Listeners } from "../listeners.js";
import type { Logger } from "../log.js";
import type { Counter, Metrics } from "../metrics.js";
import {
  type Codec,
  type DeepPartial,
  type Definition,
  type Method,
  methodNameOf,
  type RequestOf,
  type ResponseOf,
} from "../rpc.js";
import { KeyValue } from "./key-value.js";
import { Link } from "./link.js";
import {
  answer,
  type BusCall,
  type BusCallOptions,
  call,
  decodeBody,
  type Handler,
  refuse,
  subjectOf,
} from "./requests.js";

export type { BusCall, BusCallOptions };

export interface Topic<T> {
  readonly name: string;
  readonly codec: Codec<T>;
}

export type BusHandlers<D extends Definition> = {
  readonly [K in keyof D]: (
    request: RequestOf<D[K]>,
    call: BusCall,
  ) => Promise<ResponseOf<D[K]>> | ResponseOf<D[K]>;
};

/**
 * A call throws the handler's MbmsError; or BUS_UNAVAILABLE, at once, while NATS is away; SERVICE_UNAVAILABLE
 * if nobody serves it; or BUS_TIMEOUT, after which its outcome is unknown.
 */
export type BusClient<D extends Definition> = {
  readonly [K in keyof D]: (
    request: DeepPartial<RequestOf<D[K]>>,
    options?: BusCallOptions,
  ) => Promise<ResponseOf<D[K]>>;
};

export interface BusOptions {
  readonly name: string;
  readonly instanceId: string;
  readonly log: Logger;
  readonly metrics: Metrics;
}

const MAX_REQUESTS_IN_PROGRESS = 4096;

/** Typed requests and hints between services, over NATS. */
export class Bus extends Link {
  readonly #instanceId: string;
  readonly #log: Logger;
  readonly #served: Counter<"method" | "result">;
  readonly #stopListening: (() => Promise<void>)[] = [];
  readonly #inProgress = new Set<Promise<void>>();

  constructor(settings: SharedSettings["nats"], { name, instanceId, log, metrics }: BusOptions) {
    super(settings, `mcxcast ${name} ${instanceId}`, log);
    this.#instanceId = instanceId;
    this.#log = log;
    this.#served = metrics.subsystem("bus").counter({
      name: "requests_total",
      help: "Requests from other services that this replica answered, by OK or the error's reason.",
      labels: ["method", "result"],
    });
  }

  /** Answers requests for any replica, in a queue group, and those addressed to this one. */
  serve<D extends Definition>(definition: D, handlers: BusHandlers<D>): void {
    for (const [key, method] of Object.entries(definition)) {
      const handler = (handlers[key] as Handler).bind(handlers);
      const receive = (message: Msg) => this.#receive(message, method, handler);
      this.#stopListening.push(
        this.listen(subjectOf(this, method), "replicas", receive),
        this.listen(subjectOf(this, method, this.#instanceId), undefined, receive),
      );
    }
  }

  client<D extends Definition>(definition: D): BusClient<D> {
    const calls = Object.entries(definition).map(([key, method]) => [
      key,
      (request: unknown, options: BusCallOptions = {}) => call(this, method, request, options),
    ]);
    return Object.fromEntries(calls) as BusClient<D>;
  }

  /** Tells every subscriber, our own included. A hint that cannot go out now is dropped. */
  publish<T>(topic: Topic<T>, message: NoInfer<T>): void {
    try {
      this.current().publish(this.#topicSubject(topic), topic.codec.encode(message).finish());
    } catch (err) {
      if (this.connected) this.#log.warn({ topic: topic.name, err }, "hint not sent");
    }
  }

  /** Returns the function that unsubscribes. */
  subscribe<T>(topic: Topic<T>, listener: Listener<T>): () => void {
    const listeners = new Listeners<Msg>(topic.name, this.#log);
    const remove = listeners.add((message) =>
      listener(decodeBody(message, (bytes) => topic.codec.decode(bytes))),
    );
    const stop = this.listen(this.#topicSubject(topic), undefined, (message) => listeners.notify(message));
    return () => {
      remove();
      void stop();
    };
  }

  keyValue(bucket: string): KeyValue {
    return new KeyValue(this, bucket);
  }

  /** Leaves the queue groups, and waits for the requests that were already on their way. */
  async stopServing(): Promise<void> {
    await Promise.all(this.#stopListening.splice(0).map((stop) => stop()));
    await Promise.all(this.#inProgress);
  }

  #receive(message: Msg, method: Method, handler: Handler): void {
    const count = (result: string) => this.#served.inc({ method: methodNameOf(method), result });
    if (this.#inProgress.size >= MAX_REQUESTS_IN_PROGRESS) {
      count(refuse(message, new MbmsError("SERVICE_UNAVAILABLE", `${this.#instanceId} is overloaded`)));
      return;
    }
    const answered = answer(message, method, handler, this.#log).then((result) => {
      this.#inProgress.delete(answered);
      count(result);
    });
    this.#inProgress.add(answered);
  }

  #topicSubject({ name }: { readonly name: string }): string {
    return `${this.settings.prefix}.topic.${name}`;
  }
}
