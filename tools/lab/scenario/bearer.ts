import { randomInt } from "node:crypto";
import {
  Bearer,
  Bearer_State,
  type BearerServiceService,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import type { GrpcClient } from "../../../lib/platform/grpc/client.js";
import { durationToMs, serviceKindFromProto, serviceKindToProto } from "../../../lib/platform/grpc/values.js";
import { type Job, startJob } from "../../../lib/platform/job.js";
import { silentLogger } from "../../../lib/platform/log.js";
import type { DeepPartial } from "../../../lib/platform/rpc.js";
import { formatSocketAddress } from "../../../lib/protocol/address.js";
import type { Announcement } from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { UdpDecoder } from "../../../lib/protocol/ip/index.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import { formatTmgi, parseTmgi, type Tmgi } from "../../../lib/protocol/tmgi.js";
import type { Bmsc } from "../bmsc/index.js";
import type { PortSupply } from "../cluster/ports.js";
import { LOOPBACK } from "../leg.js";
import type { AirKind, AirPacket, Cell } from "../radio/cell.js";
import { BLOCK_PORTS, MulticastTap } from "../radio/multicast-tap.js";
import { until } from "../until.js";

export interface BearerOptions {
  readonly id?: string;
  /** Default: `mcvideo`. */
  readonly service?: ServiceKind;
  /** Default: `mb2c`. With `mb2u` it is provisioned by hand at the BM-SC; `multicast` goes out on loopback. */
  readonly egress?: "mb2c" | "mb2u" | "multicast";
  /** Anything else. Defaults: 10 Mbit/s, in service area 1. */
  readonly bearer?: DeepPartial<Bearer>;
}

export interface BearerSurroundings {
  readonly client: GrpcClient<typeof BearerServiceService>;
  readonly bmsc: Bmsc;
  readonly cell: Cell;
  readonly ports: PortSupply;
  readonly signal: AbortSignal;
}

const REFRESH_MS = 250;
const MULTICAST_BLOCKS = 8;
/** Of the test network 001-01, and above what the lab's BM-SC allocates. */
const BY_HAND = { firstServiceId: 0xf00000, plmn: { mcc: "001", mnc: "01" } };

/** A bearer of the cluster, together with the cell that it is broadcast in. */
export class LabBearer {
  readonly name: string;
  readonly cell: Cell;
  /** As last read. */
  resource = Bearer.fromPartial({});
  /** Present while it is on the air. The same object until it changes. */
  tmgi: Tmgi | undefined;
  readonly #surroundings: BearerSurroundings;
  readonly #tap = new MulticastTap();
  readonly #decoder = new UdpDecoder();
  readonly #listeners = new Set<() => void>();
  #refreshing: Job | undefined;

  constructor(id: string, surroundings: BearerSurroundings) {
    this.name = `bearers/${id}`;
    this.cell = surroundings.cell;
    this.#surroundings = surroundings;
  }

  get seen(): readonly AirPacket[] {
    return this.cell.seen;
  }

  seenOf(kind: AirKind, group?: string): AirPacket[] {
    return this.seen.filter(
      (packet) => packet.kind === kind && (group === undefined || packet.group === group),
    );
  }

  /** Also counts what `seen` has forgotten. */
  countOf(kind: AirKind): number {
    return this.cell.counts[kind] ?? 0;
  }

  /** Returns once it is active. */
  async create({ service = "mcvideo", egress = "mb2c", bearer: given }: BearerOptions): Promise<void> {
    const { client, signal } = this.#surroundings;
    const common = {
      service: serviceKindToProto(service),
      serviceAreas: [1],
      bitrateBps: 10_000_000,
      ...given,
    };
    const bearer = { ...(await this.#provision(egress, common)), ...common };
    const created = await client.createBearer({ bearerId: this.name.slice("bearers/".length), bearer });
    if (egress === "multicast")
      await this.#tap.open(created, (to, payload) => this.cell.transmit(to, payload));
    const isActive = async (): Promise<boolean> => (await this.refresh()).state === Bearer_State.ACTIVE;
    await until(isActive, () => `${this.name} to be active: ${this.resource.stateDetail}`, {
      intervalMs: 50,
      signal,
    });
    const run = async (): Promise<void> => void (await this.refresh());
    this.#refreshing = startJob({ name: "refresh", intervalMs: REFRESH_MS, log: silentLogger, run });
  }

  async refresh(): Promise<Bearer> {
    const resource = await this.#surroundings.client.getBearer(
      { name: this.name },
      { signal: this.#surroundings.signal },
    );
    this.#update(resource);
    return resource;
  }

  /** Told when the bearer changes, gets another TMGI, or goes off the air. Returns the function that stops this. */
  onChange(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Puts a packet from the BM-SC on the air. A handset would discard one that is damaged, and so does this. */
  fromBmsc(ipPacket: Buffer): void {
    try {
      const datagram = this.#decoder.decode(ipPacket, performance.now());
      if (datagram) this.cell.transmit(datagram.destination, datagram.payload);
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
    }
  }

  /** What `notification` would tell a handset, less keys and codecs. */
  announcement(tmgi: Tmgi): Announcement {
    const { generalPurposeSubchannel: general, serviceAreas, fec } = this.resource;
    const generalPurpose = general && { host: general.address, port: general.port, ssrc: general.ssrc };
    return {
      kind: "announcement",
      bearers: [{ tmgi, serviceAreas, reportSuspension: false, generalPurpose }],
      cancelled: [],
      fec: fec?.delay && { ...fec, minBufferMs: durationToMs(fec.delay) },
      media: [],
    };
  }

  get service(): ServiceKind {
    return serviceKindFromProto(this.resource.service);
  }

  async delete(): Promise<void> {
    await this.#refreshing?.close();
    await this.#surroundings.client.deleteBearer({ name: this.name, allowMissing: true });
    this.#update({ ...this.resource, state: Bearer_State.DELETING, etag: "" });
  }

  async close(): Promise<void> {
    this.#tap.close();
    await this.#refreshing?.close();
  }

  #update(resource: Bearer): void {
    const isOnAir = resource.state === Bearer_State.ACTIVE || resource.state === Bearer_State.SUSPENDED;
    const hasChanged = resource.etag !== this.resource.etag;
    if (!isOnAir) this.tmgi = undefined;
    else if (!this.tmgi || resource.tmgi !== this.resource.tmgi) this.tmgi = parseTmgi(resource.tmgi);
    this.resource = resource;
    if (hasChanged) for (const listener of this.#listeners) listener();
  }

  async #provision(
    egress: Required<BearerOptions>["egress"],
    wanted: DeepPartial<Bearer> & { bitrateBps: number | undefined },
  ): Promise<DeepPartial<Bearer>> {
    if (egress === "mb2c") return { egress: { $case: "mb2c", value: {} } };
    const serviceId = BY_HAND.firstServiceId + randomInt(2 ** 20);
    const tmgi = wanted.tmgi ?? formatTmgi({ serviceId, plmn: BY_HAND.plmn });
    if (egress === "mb2u") {
      const address = await this.#surroundings.bmsc.provision({ tmgi, bitrateBps: wanted.bitrateBps ?? 0 });
      return { tmgi, egress: { $case: "mb2u", value: { address: formatSocketAddress(address) } } };
    }
    // Labs on one host share its loopback, so each takes an address and ports of its own.
    const address = `239.193.${randomInt(256)}.${randomInt(1, 255)}`;
    const { first: port } = await this.#surroundings.ports.range((MULTICAST_BLOCKS + 1) * BLOCK_PORTS);
    return {
      tmgi,
      egress: { $case: "multicast", value: { interface: LOOPBACK, ttl: 0 } },
      generalPurposeSubchannel: wanted.generalPurposeBearer ? undefined : { address, port },
      subchannelRange: {
        firstAddress: address,
        sharedControlPort: port + 2,
        firstPort: port + 4,
        blockCount: MULTICAST_BLOCKS,
      },
    };
  }
}
