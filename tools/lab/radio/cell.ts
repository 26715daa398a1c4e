import { formatSocketAddress, type SocketAddress } from "../../../lib/protocol/address.js";
import { type ControlMessage, isTransmissionControl } from "../../../lib/protocol/rtcp/index.js";
import { isRtcp } from "../../../lib/protocol/rtp/index.js";
import { readControl } from "../leg.js";

export type AirKind = "map" | "unmap" | "paging" | "control" | "groupData" | "rtp" | "repair" | "other";

/** A UDP datagram on a bearer, before any loss. */
export interface AirPacket {
  /** On the clock of `performance.now()`. */
  readonly atMs: number;
  readonly destination: SocketAddress;
  readonly payload: Buffer;
  readonly kind: AirKind;
  /** The group that subchannel control or a notification names. */
  readonly group: string | undefined;
}

/** A handset in the cell. Returns whether it heard the packet. */
export type Antenna = (packet: AirPacket) => boolean;

/** One bearer on the air: every handset in its coverage gets the same packets. */
export class Cell {
  /** Oldest first. Past the limit, the older half is forgotten. */
  readonly seen: AirPacket[] = [];
  /** Octets of UDP payload that some handset heard, each packet counted once. */
  heardOctets = 0;
  readonly counts: Partial<Record<AirKind, number>> = {};
  readonly #antennas = new Set<Antenna>();
  readonly #repairAddresses = new Set<string>();
  readonly #history: number;
  readonly #unprotect: (packet: Buffer) => Buffer | undefined;

  /** `unprotect` opens SRTCP, only so that `seen` can name it: handsets get what was sent. */
  constructor(history: number, unprotect: (packet: Buffer) => Buffer | undefined) {
    this.#history = history;
    this.#unprotect = unprotect;
  }

  /** Returns the function that leaves the cell. */
  enter(antenna: Antenna): () => void {
    this.#antennas.add(antenna);
    return () => void this.#antennas.delete(antenna);
  }

  transmit(destination: SocketAddress, payload: Buffer): void {
    const packet = { atMs: performance.now(), destination, payload, ...this.#identify(destination, payload) };
    this.counts[packet.kind] = (this.counts[packet.kind] ?? 0) + 1;
    if (this.seen.push(packet) > this.#history) this.seen.splice(0, Math.ceil(this.seen.length / 2));
    let heard = false;
    for (const antenna of this.#antennas) heard = antenna(packet) || heard;
    if (heard) this.heardOctets += payload.length;
  }

  #identify(destination: SocketAddress, payload: Buffer): Pick<AirPacket, "kind" | "group"> {
    if (this.#repairAddresses.has(formatSocketAddress(destination)))
      return { kind: "repair", group: undefined };
    if (!isRtcp(payload)) return { kind: "rtp", group: undefined };
    const [message] = readControl(this.#unprotect(payload) ?? payload);
    if (message?.kind === "map" && message.subchannel.fec) {
      const { address, fec } = message.subchannel;
      this.#repairAddresses.add(formatSocketAddress({ host: address, port: fec.port }));
    }
    return { kind: kindOf(message), group: message && "groupId" in message ? message.groupId : undefined };
  }
}

function kindOf(message: ControlMessage | undefined): AirKind {
  if (!message) return "other";
  if (isTransmissionControl(message)) return "control";
  return message.kind === "unknown" || message.kind === "bearerAnnouncement" ? "other" : message.kind;
}
