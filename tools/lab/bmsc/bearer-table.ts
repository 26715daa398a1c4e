import { randomInt } from "node:crypto";
import type { SocketAddress } from "../../../lib/protocol/address.js";
import { parseFecRequest } from "../../../lib/protocol/diameter/fec-request.js";
import {
  ALLOCATION_RESULT,
  type AllocationRequest,
  type AllocationResponse,
  BEARER_EVENT,
  BEARER_RESULT,
  type BearerRequest,
  type BearerResponse,
  DEALLOCATION_RESULT,
  type DeallocationResponse,
  FEC_RESULT,
  type GcsNotification,
  type Qos,
} from "../../../lib/protocol/diameter/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { formatTmgi } from "../../../lib/protocol/tmgi.js";
import { FecStage } from "./fec-stage.js";
import type { Misbehaviour } from "./misbehaviour.js";
import { UserPlane, type UserPlaneCounts } from "./user-plane.js";

export interface BmscBearerView extends Readonly<UserPlaneCounts> {
  readonly tmgi: string;
  /** 0 for a bearer provisioned by hand. */
  readonly flowId: number;
  readonly address: SocketAddress;
  readonly bitrateBps: number;
  readonly serviceAreas: readonly number[];
  readonly qos: Qos | undefined;
  /** Whether the BM-SC adds FEC to it. */
  readonly fec: boolean;
}

export interface BearerTableOptions {
  readonly host: string;
  tmgiLifetimeS(): number;
  misbehaviour(): Misbehaviour;
  onPacket(tmgi: string, ipPacket: Buffer): void;
  /** Tells the GCS AS of that Origin-Host. Never rejects. */
  notify(owner: string, notification: GcsNotification): Promise<void>;
}

interface Allocation {
  readonly owner: string;
  expiresAtMs: number;
  timer: NodeJS.Timeout | undefined;
}

interface ActiveBearer {
  readonly flowId: number;
  readonly bitrateBps: number;
  readonly userPlane: UserPlane;
  serviceAreas: readonly number[];
  qos: Qos | undefined;
  fec: boolean;
  activation?: NodeJS.Timeout;
}

/** The test network of ITU-T E.212. */
const PLMN = { mcc: "001", mnc: "01" };
const MAX_TMGIS = 4096;
const TMGI_EXPIRED = 0;
const TRANSIENT_GATEWAY_ERROR = 6;

/** The simulated BM-SC's TMGIs and bearers. It keeps one bearer to a TMGI. */
export class BearerTable {
  readonly #options: BearerTableOptions;
  readonly #allocations = new Map<string, Allocation>();
  readonly #bearers = new Map<string, ActiveBearer>();
  // Clear of the small numbers that people give to bearers provisioned by hand, and of another BM-SC's.
  #serviceId = randomInt(0x100000, 0xe00000);
  #flowId = 0;

  constructor(options: BearerTableOptions) {
    this.#options = options;
  }

  tmgis(owner?: string): string[] {
    return [...this.#allocations]
      .filter(([, held]) => held.owner === (owner ?? held.owner))
      .map(([tmgi]) => tmgi);
  }

  views(): BmscBearerView[] {
    return [...this.#bearers].map(([tmgi, { userPlane, activation, ...bearer }]) => ({
      tmgi,
      address: userPlane.address,
      ...bearer,
      ...userPlane.counts,
    }));
  }

  async provision(tmgi: string, bitrateBps: number, port: number): Promise<SocketAddress> {
    if (this.#bearers.has(tmgi)) throw new MbmsError("TMGI_IN_USE", `TMGI ${tmgi} already has a bearer`);
    return (await this.#open(tmgi, 0, bitrateBps, port)).userPlane.address;
  }

  allocate(owner: string, { count, refresh }: AllocationRequest): AllocationResponse {
    const refusal = this.#options.misbehaviour().refuseAllocation;
    if (refusal !== undefined) return { tmgis: [], result: refusal };
    const known = refresh.filter((tmgi) => this.#allocations.get(tmgi)?.owner === owner);
    const fresh = Array.from({ length: Math.min(count, MAX_TMGIS - this.#allocations.size) }, () =>
      formatTmgi({ serviceId: this.#serviceId++, plmn: PLMN }),
    );
    const tmgis = [...known, ...fresh];
    for (const tmgi of tmgis) this.#extend(owner, tmgi);
    const failures =
      (known.length < refresh.length ? ALLOCATION_RESULT.unknownTmgi : 0) |
      (fresh.length < count ? ALLOCATION_RESULT.tooManyTmgis : 0);
    if (tmgis.length === 0) return { tmgis, result: failures };
    const result = failures === 0 ? undefined : failures | ALLOCATION_RESULT.success;
    return { tmgis, lifetimeS: this.#options.tmgiLifetimeS(), result };
  }

  /** An empty list gives back all that the owner holds. */
  deallocate(owner: string, tmgis: readonly string[]): DeallocationResponse[] {
    return (tmgis.length > 0 ? tmgis : this.tmgis(owner)).map((tmgi) => {
      if (this.#allocations.get(tmgi)?.owner !== owner)
        return { tmgi, result: DEALLOCATION_RESULT.unknownTmgi };
      this.#release(tmgi);
      return { tmgi };
    });
  }

  async act(owner: string, request: BearerRequest): Promise<BearerResponse> {
    const { action, flowId } = request;
    const refusal = action === "stop" ? undefined : this.#options.misbehaviour().refuseBearer;
    if (refusal !== undefined) return { tmgi: request.tmgi, flowId, result: refusal };
    const allocates = action === "start" && request.tmgi === undefined;
    const tmgi = allocates ? this.allocate(owner, { count: 1, refresh: [] }).tmgis[0] : request.tmgi;
    const refuse = (result: number): BearerResponse => ({ tmgi, flowId, result });
    if (tmgi === undefined)
      return refuse(allocates ? BEARER_RESULT.noResources : BEARER_RESULT.badAvpCombination);
    const allocation = this.#allocations.get(tmgi);
    if (allocation?.owner !== owner) return refuse(BEARER_RESULT.unknownTmgi);
    const bearer = this.#bearers.get(tmgi);
    if (action === "start") {
      return bearer ? refuse(BEARER_RESULT.overlappingAreas) : this.#start(tmgi, allocation, request);
    }
    if (!bearer) return refuse(BEARER_RESULT.tmgiNotInUse);
    if (bearer.flowId !== flowId) return refuse(BEARER_RESULT.unknownFlow);
    if (action === "update") return this.#update(tmgi, bearer, request);
    this.#end(tmgi);
    return { tmgi, flowId };
  }

  /** The network ends a bearer. Its TMGI stays allocated. */
  async terminate(tmgi: string): Promise<void> {
    const owner = this.#allocations.get(tmgi)?.owner;
    const flowId = this.#bearers.get(tmgi)?.flowId;
    if (flowId === undefined) throw new MbmsError("BEARER_NOT_FOUND", `TMGI ${tmgi} has no bearer`);
    this.#end(tmgi);
    const event = { tmgi, flowId, event: BEARER_EVENT.terminated, diagnostic: TRANSIENT_GATEWAY_ERROR };
    if (owner !== undefined) await this.#options.notify(owner, { events: [event] });
  }

  async expire(tmgi: string): Promise<void> {
    const owner = this.#allocations.get(tmgi)?.owner;
    if (owner === undefined) throw new MbmsError("TMGI_NOT_FOUND", `TMGI ${tmgi} is not allocated`);
    const flowId = this.#bearers.get(tmgi)?.flowId;
    this.#release(tmgi);
    const ended = { tmgi, event: BEARER_EVENT.terminated, diagnostic: TMGI_EXPIRED };
    const events = flowId === undefined ? [] : [{ ...ended, flowId }];
    await this.#options.notify(owner, { expiredTmgis: [tmgi], events });
  }

  /** Forgets all that came through MB2-C. */
  forget(): void {
    for (const tmgi of this.tmgis()) this.#release(tmgi);
  }

  close(): void {
    this.forget();
    for (const tmgi of this.#bearers.keys()) this.#end(tmgi);
  }

  async #start(tmgi: string, allocation: Allocation, request: BearerRequest): Promise<BearerResponse> {
    const { qos, serviceAreas, fecSdp } = request;
    if (!qos || !serviceAreas) return { tmgi, result: BEARER_RESULT.badAvpCombination };
    const flowId = (this.#flowId++ % 0xffff) + 1;
    const bearer = await this.#open(tmgi, flowId, qos.guaranteedBitrateBps, 0);
    if (!this.#allocations.has(tmgi)) {
      this.#end(tmgi);
      return { tmgi, result: BEARER_RESULT.unknownTmgi };
    }
    Object.assign(bearer, { qos, serviceAreas });
    const { activateAfterMs } = this.#options.misbehaviour();
    if (activateAfterMs !== undefined) {
      const events = [{ tmgi, flowId, event: BEARER_EVENT.activated }];
      bearer.activation = setTimeout(
        () => void this.#options.notify(allocation.owner, { events }),
        activateAfterMs,
      );
    }
    return {
      tmgi,
      flowId,
      lifetimeS: Math.max(1, Math.floor((allocation.expiresAtMs - performance.now()) / 1000)),
      result: activateAfterMs === undefined ? undefined : BEARER_RESULT.success | BEARER_RESULT.inProgress,
      hosts: [bearer.userPlane.address.host],
      port: bearer.userPlane.address.port,
      fecResults: this.#applyFec(bearer, fecSdp),
    };
  }

  #update(tmgi: string, bearer: ActiveBearer, { qos, serviceAreas, fecSdp }: BearerRequest): BearerResponse {
    const named = { tmgi, flowId: bearer.flowId };
    if (!qos && !serviceAreas) return { ...named, result: BEARER_RESULT.badAvpCombination };
    // Of the QoS, only priority and pre-emption may change.
    if (qos && (qos.qci !== bearer.qos?.qci || qos.guaranteedBitrateBps !== bearer.bitrateBps)) {
      return { ...named, result: BEARER_RESULT.qosRefused };
    }
    bearer.qos = qos ?? bearer.qos;
    bearer.serviceAreas = serviceAreas ?? bearer.serviceAreas;
    return { ...named, fecResults: this.#applyFec(bearer, fecSdp) };
  }

  #applyFec(bearer: ActiveBearer, sdp: string | undefined): number[] {
    if (sdp === undefined) return [];
    const refusal = this.#options.misbehaviour().refuseFec;
    if (refusal !== undefined) return [refusal];
    try {
      bearer.userPlane.setStage(new FecStage(parseFecRequest(sdp), bearer.bitrateBps, bearer.userPlane));
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      return [
        /^FEC_(SCHEME|SETTINGS)_/.test(error.reason) ? FEC_RESULT.unknownConfiguration : FEC_RESULT.badSdp,
      ];
    }
    bearer.fec = true;
    return [FEC_RESULT.success];
  }

  async #open(tmgi: string, flowId: number, bitrateBps: number, port: number): Promise<ActiveBearer> {
    const onAir = (ipPacket: Buffer): void => this.#options.onPacket(tmgi, ipPacket);
    const userPlane = await UserPlane.open({ host: this.#options.host, port }, bitrateBps, onAir);
    const bearer = { flowId, bitrateBps, userPlane, serviceAreas: [], qos: undefined, fec: false };
    this.#end(tmgi);
    this.#bearers.set(tmgi, bearer);
    return bearer;
  }

  #extend(owner: string, tmgi: string): void {
    const lifetimeMs = this.#options.tmgiLifetimeS() * 1000;
    const allocation = this.#allocations.get(tmgi) ?? { owner, expiresAtMs: 0, timer: undefined };
    clearTimeout(allocation.timer);
    allocation.expiresAtMs = performance.now() + lifetimeMs;
    allocation.timer = setTimeout(() => void this.expire(tmgi), lifetimeMs);
    this.#allocations.set(tmgi, allocation);
  }

  #release(tmgi: string): void {
    clearTimeout(this.#allocations.get(tmgi)?.timer);
    this.#allocations.delete(tmgi);
    this.#end(tmgi);
  }

  #end(tmgi: string): void {
    const bearer = this.#bearers.get(tmgi);
    clearTimeout(bearer?.activation);
    bearer?.userPlane.close();
    this.#bearers.delete(tmgi);
  }
}
