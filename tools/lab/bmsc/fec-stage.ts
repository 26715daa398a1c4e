import { formatSocketAddress, ipFamily } from "../../../lib/protocol/address.js";
import type { FecRequest, ProtectedSubchannel } from "../../../lib/protocol/diameter/fec-request.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import {
  FEC_FLOW,
  FecEncoder,
  type FecPlan,
  planFec,
  SOURCE_ID_OCTETS,
} from "../../../lib/protocol/fec/index.js";
import { type UdpDatagram, UdpDecoder, UdpFlow } from "../../../lib/protocol/ip/index.js";
import type { Stage, UserPlane } from "./user-plane.js";

interface Stream {
  readonly subchannel: ProtectedSubchannel;
  encoder?: FecEncoder;
  /** Repair packets leave from where the source packets came. */
  repairFlow?: UdpFlow;
}

const TICK_MS = 5;
/** What an IPv4 MB2-U path of 1500 octets carries whole. */
const MTU = 1472;

/** FEC by the BM-SC (TS 26.346 §8.2.2): tags the flows that the request names, and adds their repair flows. */
export class FecStage implements Stage {
  readonly #userPlane: UserPlane;
  readonly #plan: FecPlan;
  readonly #decoder = new UdpDecoder();
  readonly #streams: Stream[];
  readonly #flows = new Map<string, { flow: number; stream: Stream }>();
  readonly #ticker: NodeJS.Timeout;

  constructor(request: FecRequest, bitrateBps: number, userPlane: UserPlane) {
    const { symbolSize, maxSourceSymbols, minBufferMs, redundancyPercent, subchannels } = request;
    const family = ipFamily(subchannels[0]?.host ?? "");
    const repairRatio = redundancyPercent / 100;
    // With a ratio given, the loss plays no part.
    const settings = { loss: 0.05, repairRatio, delayMs: minBufferMs, mtu: MTU, bitrateBps, family };
    const traffic = { bitrateBps, packetsPerSecond: bitrateBps / 8 / MTU };
    this.#plan = planFec({ ...settings, symbolSize, maxSourceSymbols }, traffic);
    this.#userPlane = userPlane;
    this.#streams = subchannels.map((subchannel) => ({ subchannel }));
    for (const stream of this.#streams) {
      const { host, videoPort, audioPort } = stream.subchannel;
      this.#flows.set(formatSocketAddress({ host, port: videoPort }), { flow: FEC_FLOW.video, stream });
      this.#flows.set(formatSocketAddress({ host, port: audioPort }), { flow: FEC_FLOW.audio, stream });
    }
    this.#ticker = setInterval(() => this.#tick(), TICK_MS);
  }

  push(ipPacket: Buffer): void {
    let datagram: UdpDatagram | undefined;
    try {
      datagram = this.#decoder.decode(ipPacket, performance.now());
    } catch (error) {
      if (!(error instanceof MbmsError)) throw error;
      this.#userPlane.counts.malformedPackets++;
    }
    if (!datagram) return;
    const { source, destination, ttl } = datagram;
    let { payload } = datagram;
    const known = this.#flows.get(formatSocketAddress(destination));
    if (known) {
      const { flow, stream } = known;
      const repair = { host: destination.host, port: stream.subchannel.repairPort };
      stream.repairFlow ??= new UdpFlow({ source, destination: repair, ttl });
      stream.encoder ??= new FecEncoder(this.#plan);
      const id = stream.encoder.add(flow, payload, 0, payload.length, performance.now());
      payload = Buffer.concat([payload], payload.length + SOURCE_ID_OCTETS);
      payload.writeUInt32BE(id, payload.length - SOURCE_ID_OCTETS);
    }
    this.#userPlane.pace(new UdpFlow({ source, destination, ttl }).encode(payload));
  }

  close(): void {
    clearInterval(this.#ticker);
    for (const { encoder } of this.#streams) encoder?.close();
  }

  #tick(): void {
    for (const { encoder, repairFlow } of this.#streams) {
      if (!encoder || !repairFlow) continue;
      if (performance.now() >= encoder.deadlineMs) encoder.closeBlock();
      while (encoder.pending)
        this.#userPlane.pace(encoder.work().flatMap((repair) => repairFlow.encode(repair)));
    }
    this.#userPlane.pace([]);
  }
}
