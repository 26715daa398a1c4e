import { setTimeout as sleep } from "node:timers/promises";
import {
  DiameterClient,
  type DiameterConnection,
  type DiameterNode,
  nextSessionId,
} from "../../../lib/platform/diameter/index.js";
import type { SocketAddress } from "../../../lib/protocol/address.js";
import {
  answerTo,
  type BearerResponse,
  type DiameterIdentity,
  type DiameterMessage,
  decodeGcsActionRequest,
  encodeGcsActionAnswer,
  encodeGcsNotificationRequest,
  type GcsActionRequest,
  type GcsNotification,
  MB2C_APPLICATION,
  MB2C_COMMAND,
  MB2C_FEATURE,
  RESULT_CODE,
  VENDOR_3GPP,
} from "../../../lib/protocol/diameter/index.js";
import { formatTmgi, parseTmgi } from "../../../lib/protocol/tmgi.js";
import { BearerTable, type BmscBearerView } from "./bearer-table.js";
import { DiameterListener, type ListenerTls } from "./listener.js";
import { actionKind, type Misbehaviour } from "./misbehaviour.js";

export interface BmscOptions {
  readonly host?: string;
  readonly port?: number;
  readonly tls?: ListenerTls;
  /** A Diameter agent to dial, through which a GCS AS can reach us as well. */
  readonly relay?: SocketAddress;
  readonly originHost?: string;
  readonly originRealm?: string;
  readonly tmgiLifetimeS?: number;
  /** Gets each whole inner IP packet that goes on the air. */
  readonly onPacket?: (tmgi: string, ipPacket: Buffer) => void;
}

/** A GCS AS that has spoken to us. */
interface Client {
  readonly identity: DiameterIdentity;
  readonly restartCounter: number | undefined;
  readonly connection: DiameterConnection;
}

const MAX_REMEMBERED = 1000;
const FEATURES = MB2C_FEATURE.heartbeat | MB2C_FEATURE.fec;

export async function startBmsc(options: BmscOptions = {}): Promise<Bmsc> {
  const bmsc = new Bmsc(options);
  await bmsc.listen();
  return bmsc;
}

/** A simulated BM-SC that speaks MB2-C and MB2-U (TS 29.468). */
export class Bmsc {
  readonly identity: DiameterIdentity;
  /** The latest requests, oldest first. */
  readonly requests: GcsActionRequest[] = [];
  /** What allocations and refreshes get from now on. */
  tmgiLifetimeS: number;
  readonly #node: DiameterNode;
  readonly #relayAddress: SocketAddress | undefined;
  readonly #listener: DiameterListener;
  readonly #table: BearerTable;
  readonly #clients = new Map<string, Client>();
  /** By origin and end-to-end identifier, so that a retransmitted request takes effect once. */
  readonly #answers = new Map<string, Promise<DiameterMessage>>();
  #relay: DiameterClient | undefined;
  #misbehaviour: Misbehaviour = {};
  #answersToLose = 0;
  // From the clock, so that it also rises when the lab itself is started again.
  #restartCounter = Math.floor(Date.now() / 1000);
  #closed = false;

  constructor(options: BmscOptions) {
    const { host = "127.0.0.1", port = 0, originRealm = "lab.invalid", tmgiLifetimeS = 3600 } = options;
    this.identity = { host: options.originHost ?? `bmsc.${originRealm}`, realm: originRealm };
    this.#node = {
      identity: this.identity,
      application: MB2C_APPLICATION,
      watchdogMs: 30_000,
      requestTimeoutMs: 2000,
      onRequest: (request, connection) => this.#serve(request, connection),
    };
    this.tmgiLifetimeS = tmgiLifetimeS;
    this.#relayAddress = options.relay;
    this.#listener = new DiameterListener({ host, port }, this.#node, options.tls);
    this.#table = new BearerTable({
      host,
      tmgiLifetimeS: () => this.tmgiLifetimeS,
      misbehaviour: () => this.#misbehaviour,
      onPacket: options.onPacket ?? (() => undefined),
      notify: (owner, notification) => this.#notify(owner, notification),
    });
  }

  /** Where MB2-C is served. */
  get address(): SocketAddress {
    return this.#listener.address;
  }

  /** The Origin-Host of each peer that is connected. */
  peers(): string[] {
    const accepted = [...this.#listener.connections].map(({ peer }) => peer);
    const dialled = this.#relay?.peers().map(({ identity }) => identity) ?? [];
    return [...accepted, ...dialled].flatMap((peer) => (peer ? [peer.host] : []));
  }

  bearers(): BmscBearerView[] {
    return this.#table.views();
  }

  tmgis(): string[] {
    return this.#table.tmgis();
  }

  async listen(): Promise<void> {
    await this.#listener.listen();
    const relay = this.#relayAddress;
    this.#relay = relay && new DiameterClient({ ...this.#node, peers: [relay], reconnectMs: 500 });
  }

  /** Opens an MB2-U port for a bearer that is provisioned by hand. It outlives `restart`. */
  provision(bearer: { tmgi: string; bitrateBps: number; port?: number }): Promise<SocketAddress> {
    return this.#table.provision(formatTmgi(parseTmgi(bearer.tmgi)), bearer.bitrateBps, bearer.port ?? 0);
  }

  /** Replaces all earlier misbehaviour. */
  misbehave(misbehaviour: Misbehaviour): void {
    this.#misbehaviour = misbehaviour;
    this.#answersToLose = misbehaviour.loseAnswers?.count ?? 0;
  }

  endBearer(tmgi: string): Promise<void> {
    return this.#table.terminate(tmgi);
  }

  expireTmgi(tmgi: string): Promise<void> {
    return this.#table.expire(tmgi);
  }

  dropConnections(): void {
    this.#listener.dropConnections();
  }

  /** Crashes, and comes back on the same port without its TMGIs and bearers. */
  async restart(downMs = 0): Promise<void> {
    await this.#stopListening();
    this.#table.forget();
    this.#clients.clear();
    this.#answers.clear();
    this.#restartCounter++;
    await sleep(downMs);
    if (!this.#closed) await this.listen();
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#stopListening();
    this.#table.close();
  }

  async #stopListening(): Promise<void> {
    await Promise.all([this.#listener.stop(), this.#relay?.close()]);
  }

  async #serve(
    message: DiameterMessage,
    connection: DiameterConnection,
  ): Promise<DiameterMessage | undefined> {
    const refuse = (resultCode: number): DiameterMessage => answerTo(message, this.identity, { resultCode });
    if (message.command !== MB2C_COMMAND.gcsAction) return refuse(RESULT_CODE.commandUnsupported);
    const request = decodeGcsActionRequest(message);
    if (this.requests.push(request) > MAX_REMEMBERED) this.requests.shift();
    const { silent, resultCode, loseAnswers, garbage } = this.#misbehaviour;
    if (silent) return undefined;
    if (resultCode !== undefined) return refuse(resultCode);
    if ((request.destinationHost ?? this.identity.host) !== this.identity.host) {
      return refuse(RESULT_CODE.unableToDeliver);
    }

    const key = `${request.origin.host} ${message.endToEndId}`;
    const acting = this.#answers.get(key) ?? this.#act(message, request, connection);
    this.#answers.set(key, acting);
    for (const oldest of this.#answers.keys()) {
      if (this.#answers.size <= MAX_REMEMBERED) break;
      this.#answers.delete(oldest);
    }
    const answer = { ...(await acting), hopByHopId: message.hopByHopId };
    if (loseAnswers?.action === actionKind(request) && this.#answersToLose-- > 0) return undefined;
    return garbage ? garbled(answer) : answer;
  }

  async #act(
    message: DiameterMessage,
    request: GcsActionRequest,
    connection: DiameterConnection,
  ): Promise<DiameterMessage> {
    const { origin, restartCounter } = request;
    const owner = origin.host;
    const before = this.#clients.get(owner)?.restartCounter ?? Infinity;
    if ((restartCounter ?? 0) > before) this.#table.deallocate(owner, []);
    this.#clients.set(owner, { identity: origin, restartCounter, connection });

    const allocation = request.allocation && this.#table.allocate(owner, request.allocation);
    const deallocations = request.deallocation && this.#table.deallocate(owner, request.deallocation);
    const bearers: BearerResponse[] = [];
    for (const each of request.bearers ?? []) bearers.push(await this.#table.act(owner, each));
    return encodeGcsActionAnswer(message, {
      origin: this.identity,
      resultCode: RESULT_CODE.success,
      restartCounter: this.#restartCounter,
      features: request.features & FEATURES,
      allocation,
      deallocations,
      bearers,
    });
  }

  /** A notification that cannot be delivered is lost. */
  async #notify(owner: string, notification: GcsNotification): Promise<void> {
    const client = this.#clients.get(owner);
    if (!client) return;
    const request = encodeGcsNotificationRequest({
      sessionId: nextSessionId(this.identity.host),
      origin: this.identity,
      destinationHost: client.identity.host,
      destinationRealm: client.identity.realm,
      restartCounter: this.#restartCounter,
      ...notification,
    });
    const direct = [...this.#listener.connections].findLast(({ peer }) => peer?.host === owner);
    const path = client.connection.peer ? client.connection : (direct ?? this.#relay);
    await path?.request(request).catch(() => undefined);
  }
}

function garbled(answer: DiameterMessage): DiameterMessage {
  const avps = answer.avps.map((avp) =>
    avp.vendorId === VENDOR_3GPP && avp.mandatory
      ? { ...avp, data: Buffer.alloc(avp.data.length, 0xff) }
      : avp,
  );
  return { ...answer, avps };
}
