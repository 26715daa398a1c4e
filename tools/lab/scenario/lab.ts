import { setMaxListeners } from "node:events";
import { BearerServiceService } from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { EventServiceService } from "../../../lib/api/generated/mcxcast/v1/event.js";
import { KeyServiceService } from "../../../lib/api/generated/mcxcast/v1/key.js";
import { NotificationServiceService } from "../../../lib/api/generated/mcxcast/v1/notification.js";
import { SessionServiceService } from "../../../lib/api/generated/mcxcast/v1/session.js";
import type { GrpcClient } from "../../../lib/platform/grpc/client.js";
import type { Definition } from "../../../lib/platform/rpc.js";
import type { ServiceName } from "../../../lib/platform/service/names.js";
import { formatSocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { formatTmgi } from "../../../lib/protocol/tmgi.js";
import { type Bmsc, type BmscOptions, startBmsc } from "../bmsc/index.js";
import { type Cluster, type ClusterOptions, startCluster } from "../cluster/cluster.js";
import { mergeSettings } from "../cluster/settings-tree.js";
import { PAYLOAD_TYPES } from "../media/transmitter.js";
import { Cell } from "../radio/cell.js";
import { type SipCore, startSipCore } from "../sip/index.js";
import { type BearerOptions, LabBearer } from "./bearer.js";
import { LabCall } from "./call.js";
import type { CallOptions } from "./call-options.js";
import { connectToAny } from "./failover.js";
import { LabKeys, SERVER_IDENTITY } from "./keys.js";
import type { SipSide } from "./sip-user.js";

export interface LabOptions {
  /** By default the cluster has `bearer`, `subchannel` and `media`, and what `sip` and `secure` add. */
  readonly cluster?: ClusterOptions;
  /** Adds `notification` and a SIP core. */
  readonly sip?: boolean;
  /** Adds `security` and a KMS. Implies `sip`. */
  readonly secure?: boolean;
  readonly bmsc?: BmscOptions;
  /** Of radio loss. Default: 1. */
  readonly seed?: number;
  /** How many packets each bearer's `seen` keeps. Default: 200,000. */
  readonly history?: number;
}

interface Parts {
  readonly cluster: Cluster;
  readonly bmsc: Bmsc;
  readonly sipCore: SipCore | undefined;
  readonly bearersByTmgi: Map<string, LabBearer>;
}

/** Starts a cluster with a simulated network around it, all on loopback. */
export async function startLab(options: LabOptions = {}): Promise<Lab> {
  const { secure = false, sip = false } = options;
  const bearersByTmgi = new Map<string, LabBearer>();
  const onPacket = (tmgi: string, ipPacket: Buffer): void => {
    options.bmsc?.onPacket?.(tmgi, ipPacket);
    bearersByTmgi.get(tmgi)?.fromBmsc(ipPacket);
  };
  const bmsc = await startBmsc({ ...options.bmsc, onPacket });
  let sipCore: SipCore | undefined;
  let lab: Lab | undefined;
  try {
    sipCore = sip || secure ? await startSipCore() : undefined;
    const services: ServiceName[] = ["bearer", "subchannel", "media"];
    if (sipCore) services.push("notification");
    if (secure) services.push("security");
    const peers = {
      bearer: { mb2c: { peers: [formatSocketAddress(bmsc.address)] } },
      ...(sipCore && {
        notification: {
          sip: { core: sipCore.uri, identity: SERVER_IDENTITY },
          announcements: { audio: [`${PAYLOAD_TYPES.audio} PCMU/8000`] },
        },
      }),
    };
    const settings = mergeSettings(peers, options.cluster?.settings);
    const cluster = await startCluster({ services, ...options.cluster, settings });
    lab = new Lab({ cluster, bmsc, sipCore, bearersByTmgi }, options);
    await lab.keys?.provisionServer();
    return lab;
  } catch (error) {
    await (lab ? lab.close() : Promise.all([bmsc.close(), sipCore?.close()]));
    throw error;
  }
}

/** A running cluster, and the operator and call control who put bearers and calls into it. */
export class Lab {
  readonly cluster: Cluster;
  readonly bmsc: Bmsc;
  readonly sipCore: SipCore | undefined;
  readonly keys: LabKeys | undefined;
  /** These clients move on to another replica when one fails. */
  readonly sessions: GrpcClient<typeof SessionServiceService>;
  readonly bearers: GrpcClient<typeof BearerServiceService>;
  readonly #events: GrpcClient<typeof EventServiceService>;
  readonly #sip: SipSide | undefined;
  readonly #options: LabOptions;
  readonly #bearersByTmgi: Map<string, LabBearer>;
  readonly #clients: { close(): void }[] = [];
  readonly #openBearers: LabBearer[] = [];
  readonly #openCalls = new Set<LabCall>();
  readonly #closing = new AbortController();
  readonly #signal: AbortSignal;
  #callCount = 0;
  #closed: Promise<void> | undefined;

  constructor({ cluster, bmsc, sipCore, bearersByTmgi }: Parts, options: LabOptions) {
    this.cluster = cluster;
    this.bmsc = bmsc;
    this.sipCore = sipCore;
    this.#options = options;
    this.#bearersByTmgi = bearersByTmgi;
    this.#signal = AbortSignal.any([this.#closing.signal, options.cluster?.signal ?? this.#closing.signal]);
    // Every call and bearer waits on it.
    setMaxListeners(0, this.#signal);
    this.sessions = this.#connect(SessionServiceService, "media");
    this.bearers = this.#connect(BearerServiceService, "bearer");
    this.#events = this.#connect(EventServiceService, undefined);
    this.#sip = sipCore && {
      core: sipCore,
      client: this.#connect(NotificationServiceService, "notification"),
    };
    this.keys = options.secure ? new LabKeys(this.#connect(KeyServiceService, "security")) : undefined;
  }

  /** Returns once the bearer is active. */
  async createBearer(options: BearerOptions = {}): Promise<LabBearer> {
    const { id = `bearer-${this.#openBearers.length + 1}` } = options;
    const cell = new Cell(this.#options.history ?? 200_000, (packet) => this.keys?.unprotect(packet));
    const { bmsc, cluster } = this;
    const bearer = new LabBearer(id, {
      client: this.bearers,
      bmsc,
      cell,
      ports: cluster.ports,
      signal: this.#signal,
    });
    this.#openBearers.push(bearer);
    bearer.onChange(() => bearer.tmgi && this.#bearersByTmgi.set(formatTmgi(bearer.tmgi), bearer));
    await bearer.create(options);
    return bearer;
  }

  /** Returns once the call is ready for a grant. */
  async createCall(options: CallOptions): Promise<LabCall> {
    const { bearer, id = `call-${++this.#callCount}`, secure = bearer?.resource.secure ?? false } = options;
    const { service = bearer?.service ?? "mcvideo", reporting = secure ? "sip" : "grpc" } = options;
    if ((secure && !this.keys) || (reporting === "sip" && !this.#sip)) {
      throw new MbmsError("LAB_INVALID", `this call needs a lab started with ${secure ? "secure" : "sip"}`);
    }
    const spk = secure ? await this.keys?.makeLegKey("spk", service) : undefined;
    const call: LabCall = new LabCall(
      id,
      { ...options, service },
      {
        sessions: this.sessions,
        events: this.#events,
        sip: reporting === "sip" ? this.#sip : undefined,
        keys: this.keys,
        seed: this.#options.seed ?? 1,
        signal: this.#signal,
        bearerOf: (tmgi) => this.#bearersByTmgi.get(formatTmgi(tmgi))?.name,
        onClose: () => this.#openCalls.delete(call),
      },
      spk,
    );
    this.#openCalls.add(call);
    try {
      await call.open();
    } catch (error) {
      await Promise.allSettled([this.#signal.aborted ? call.abandon() : call.close()]);
      throw error;
    }
    return call;
  }

  /** Stops everything, and leaves no process or file. */
  close(): Promise<void> {
    this.#closed ??= (async () => {
      this.#closing.abort();
      await Promise.allSettled([
        ...[...this.#openCalls].map((call) => call.abandon()),
        ...this.#openBearers.map((bearer) => bearer.close()),
      ]);
      for (const client of this.#clients) client.close();
      await this.cluster.close();
      await Promise.all([this.bmsc.close(), this.sipCore?.close()]);
    })();
    return this.#closed;
  }

  #connect<D extends Definition>(definition: D, service: ServiceName | undefined): GrpcClient<D> {
    const addresses = this.cluster.replicas(service).map((replica) => replica.grpcAddress);
    const client = connectToAny(definition, addresses, this.#options.cluster?.clientOptions);
    this.#clients.push(client);
    return client;
  }
}
