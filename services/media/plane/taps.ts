import { type SocketAddress, ipFamily } from "../../../lib/protocol/address.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { UdpFlow } from "../../../lib/protocol/ip/index.js";
import { encodePcapRecord } from "../../../lib/protocol/pcap/index.js";

const MAX_TAPS = 4;
/** Below the largest NATS message, since one read returns all that waits. */
const MAX_WAITING_OCTETS = 768 * 1024;
const MAX_PAYLOAD_OCTETS = 65_000;
const ABANDONED_MS = 5000;

interface Tap {
  readonly resource: string;
  readonly expiry: NodeJS.Timeout;
  records: Buffer[];
  octets: number;
  dropped: number;
}

/** Copies packets, as they are on the wire, for operators' captures. */
export class Taps {
  /** The packet path tests this before it does anything else for a capture. */
  active = false;
  readonly #taps = new Map<string, Tap>();

  /** `resources` are the session and the bearer that the packet belongs to. */
  record(
    resources: readonly string[],
    source: SocketAddress,
    destination: SocketAddress,
    payload: Buffer,
  ): void {
    for (const tap of this.#taps.values()) {
      if (!resources.includes(tap.resource)) continue;
      const writable =
        payload.length <= MAX_PAYLOAD_OCTETS && ipFamily(source.host) === ipFamily(destination.host);
      if (!writable || tap.octets + payload.length > MAX_WAITING_OCTETS) {
        tap.dropped++;
        continue;
      }
      for (const packet of new UdpFlow({ source, destination }).encode(payload)) {
        const record = encodePcapRecord(performance.timeOrigin + performance.now(), packet);
        tap.records.push(record);
        tap.octets += record.length;
      }
    }
  }

  /** Opens the tap if it is new, and empties it. */
  read(id: string, resource: string): { records: Buffer[]; droppedPacketCount: number } {
    const tap = this.#taps.get(id) ?? this.#open(id, resource);
    const gathered = { records: tap.records, droppedPacketCount: tap.dropped };
    Object.assign(tap, { records: [], octets: 0, dropped: 0 });
    tap.expiry.refresh();
    return gathered;
  }

  remove(id: string): void {
    clearTimeout(this.#taps.get(id)?.expiry);
    this.#taps.delete(id);
    this.active = this.#taps.size > 0;
  }

  #open(id: string, resource: string): Tap {
    if (this.#taps.size >= MAX_TAPS) {
      throw new MbmsError("CAPTURES_EXHAUSTED", `${MAX_TAPS} captures are running; wait for one to end`);
    }
    const expiry = setTimeout(() => this.remove(id), ABANDONED_MS).unref();
    const tap = { resource, expiry, records: [], octets: 0, dropped: 0 };
    this.#taps.set(id, tap);
    this.active = true;
    return tap;
  }
}
